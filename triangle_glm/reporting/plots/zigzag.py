"""The completion of a contingency table across the zigzag family."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from triangle_glm.errors import check_choice
from triangle_glm.reporting.plots import style

if TYPE_CHECKING:
    from triangle_glm.models.glm.contingency import ContingencyResults

_TOTALS = {"completion": "Completion", "future": "Reserve", "reconstructed": "Reconstructed past"}
_NAMED = {-1.0: "gamma", 0.0: "Poisson", 1.0: "least squares"}
_ZIGZAG_ID = "zigzag"


def plot_zigzag(fit: ContingencyResults, c: Any, total: str, ax: Any, label: str | None) -> Any:
    """Draw one curve, with a dot at each named criterion (ter Berg 2005, section 4.6)."""
    check_choice("total", total, _TOTALS)
    curve = fit.zigzag(c)[total].sort_index()
    ax = style.axes(ax)
    earlier = sum(line.get_gid() == _ZIGZAG_ID for line in ax.lines)
    ax.plot(
        curve.index,
        curve.to_numpy(),
        color=style.COLOURS[earlier % len(style.COLOURS)],
        marker="o",
        markevery=list(curve.index.isin(list(_NAMED)) | (len(curve) == 1)),
        label=None if label is None else style.text(label),
        gid=_ZIGZAG_ID,
    )
    if not earlier:
        shown = {k: name for k, name in _NAMED.items() if curve.index[0] <= k <= curve.index[-1]}
        for member in shown:
            ax.axvline(member, color=style.GREY, linewidth=0.6, linestyle=":", zorder=0)
        top = ax.secondary_xaxis("top")
        top.set_xticks(list(shown), list(shown.values()))
        top.tick_params(length=0, labelcolor=style.GREY)
        top.spines["top"].set_visible(False)
    ax.set(xlabel="c", ylabel=_TOTALS[total])
    style.amount_ticks(ax.yaxis)
    if label is not None:
        ax.legend(frameon=False)
    return ax.figure
