"""A booked reserve, with the arithmetic behind it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.scaling import Loan, Recentred

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Workings:
    """A selection's arithmetic before inflation and discounting, as arrays with a row an origin.

    The ultimate is ``typed``, or else the sum of ``weights * ultimates``. ``unpaid`` is that less
    ``paid``, and the cash flows are ``unpaid @ payout``.

    Attributes
    ----------
    origins : tuple
    methods, measures, titles : tuple
        Each method's name, whether it projects ``"paid"`` or ``"incurred"``, and its model.
    paid, unpaid : ndarray
    case, exposure : ndarray or None
        The exposure is that of the accidents which the reserve covers.
    ultimates, weights : ndarray
        With a column for each method.
    typed : ndarray
        NaN where no ultimate was typed in.
    payout : ndarray
        With a column for each future calendar period. Each row adds up to 1.
    beyond : ndarray
        With the same columns: what is added after the last age to the payments that the followed
        pattern expects, before they are scaled to ``unpaid``.
    followed : tuple
        The paid pattern behind each row of ``payout``; None where it has run out.
    """

    origins: tuple[object, ...]
    methods: tuple[Any, ...]
    measures: tuple[str, ...]
    titles: tuple[str, ...]
    paid: FloatArray
    case: FloatArray | None
    exposure: FloatArray | None
    ultimates: FloatArray
    weights: FloatArray
    typed: FloatArray
    unpaid: FloatArray
    payout: FloatArray
    beyond: FloatArray
    followed: tuple[Any, ...]

    def __post_init__(self) -> None:
        for part in vars(self).values():
            if isinstance(part, np.ndarray):
                part.flags.writeable = False

    @property
    def ultimate(self) -> FloatArray:
        """The selected ultimate."""
        return self.paid + self.unpaid

    @property
    def ibnr(self) -> FloatArray | None:
        """What is unpaid beyond the case reserves; it may be negative."""
        return None if self.case is None else self.unpaid - self.case


class Selection(Recentred):
    """A `Reserve` of all that is unpaid, from weighted methods, as `select` returns it.

    ``by_origin()`` has ``paid``, ``case``, ``ibnr``, ``reserve``, ``ultimate``, ``exposure`` and
    ``loss_ratio``, then ``ultimate_NAME`` for each method, the errors, and ``latest``, which is
    ``paid``. Columns that the data or the selection cannot give are left out.

    Attributes
    ----------
    workings : Workings
        The arithmetic, as plain arrays.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> paid = tg.datasets.load("uk_motor")
    >>> booked = tg.select(paid, {"cl": tg.Mack(paid).fit()}, weights={"cl": 1})
    >>> booked.by_origin().columns.tolist()
    ['paid', 'reserve', 'ultimate', 'ultimate_cl', 'latest']
    """

    def __init__(self, cells: FutureCells, workings: Workings, loan: Loan | None) -> None:
        super().__init__(cells, workings.unpaid[:, None] * workings.payout, loan, "Selection")
        self.workings, self.measure = workings, "paid"

    @property
    def weights(self) -> pd.DataFrame:
        """The weights by origin and method; zero where the ultimate was typed in."""
        methods = pd.Index(self.workings.methods, name="method", tupleize_cols=False)
        return pd.DataFrame(self.workings.weights.copy(), self.future.index("origin"), methods)

    def plot_methods(self, *, show: str = "ultimate", ax: Any = None) -> Figure:
        """Plot each method and the selection by origin, over paid and case; return the figure.

        Parameters
        ----------
        show : {"ultimate", "reserve", "loss_ratio"}
            Before any inflation or discounting.
        ax : Axes, optional

        Examples
        --------
        >>> import triangle_glm as tg
        >>> paid = tg.datasets.load("uk_motor")
        >>> booked = tg.select(paid, {"cl": tg.Mack(paid).fit()}, weights={"cl": 1})
        >>> booked.plot_methods().axes[0].get_legend().texts[0].get_text()
        'cl'
        """
        from triangle_glm.reporting.plots.reserve import plot_methods

        return plot_methods(self.workings, show, ax)

    def _origin_columns(self) -> dict[str, FloatArray]:
        usual, work = super()._origin_columns(), self.workings
        amounts = ("case", "ibnr", "discount", "reserve", "ultimate")
        columns = {"paid": usual.pop("latest")} | {x: usual.pop(x) for x in amounts if x in usual}
        if work.exposure is not None:
            exposure = np.where(work.exposure > 0, work.exposure, np.nan)
            columns |= {"exposure": work.exposure, "loss_ratio": columns["ultimate"] / exposure}
        columns |= {f"ultimate_{x}": work.ultimates[:, k] for k, x in enumerate(work.methods)}
        return columns | usual | {"latest": work.paid}
