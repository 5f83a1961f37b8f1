"""A fit's summary and its report: the reserve, the model, its diagnostics, the data and a recipe."""

from __future__ import annotations

import inspect
import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import (
    Document,
    Facts,
    Part,
    Section,
    Table,
    described,
    percent,
    software_versions,
    usable_levels,
)
from triangle_glm.errors import (
    Caveat,
    DataError,
    ModelError,
    TriangleError,
    collect_caveats,
    notes_in,
    ranked,
    silenced,
    warnings_in,
)
from triangle_glm.evaluation.checks import too_large
from triangle_glm.evaluation.influence import influence_table
from triangle_glm.models.base import Results
from triangle_glm.models.batch import valued
from triangle_glm.models.spec import data_json, to_json
from triangle_glm.models.trends import with_future_trend
from triangle_glm.patterns.tails import periods_of
from triangle_glm.reporting import parts
from triangle_glm.reporting.reserve import headlines, reserve_sections, view_parts
from triangle_glm.reporting.triangle import triangle_table
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.simulation import discounting_too
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment

# For so few cells a shorter shortlist will do: 21 of the 820 cells of 40 origins by 40 ages.
_INFLUENCE, _INFLUENTIAL, _EFFORT = "Cells that move the reserve most, if 10% larger", 10, 0.025
# A slow model is refitted for the table of influence only up to about 24 origins by 24 ages. A
# browser takes seconds over a larger table, and a recipe would be mostly data.
_MOST_CELLS_TO_REFIT, _MOST_CELLS_ON_PAGE, _MOST_CELLS_IN_RECIPE = 300, 20_000, 2000


def fit_document(fit: Results, *, caveats: bool = True) -> Document:
    """Return the summary of a fit. A report has the fit's ``caveats`` on its first page instead."""
    description = fit.describe()
    facts = {"Triangle": fit.triangle.grid.describe()} | description.facts
    own = [*fit.notes, *(f"Warning: {message}" for message in fit.warnings)] if caveats else []
    return described(fit.title, facts, description.tables, [*description.notes, *own])


# The figures


@dataclass(frozen=True)
class Analysis:
    """The figures that a report or a command gives, with the options that gave them.

    Attributes
    ----------
    nominal : Reserve
        After any inflation, and before discounting.
    discounted : Reserve or None
    sample : ReserveSample or None
        After both.
    calibrated : Reserve or None
        Another model's reserve, after both, from which the range and the quantiles are taken.
    """

    fit: Results
    nominal: Reserve
    discounted: Reserve | None
    sample: ReserveSample | None
    reserve_options: dict[str, Any]
    sample_options: dict[str, Any]
    inflate: Any
    discount: Any
    calibrated: Reserve | None = None


def analyse(
    fit: Results, draws: int | None, seed: Any, inflate: Any, discount: Any, options: dict[str, Any]
) -> Analysis:
    """Compute the reserve and, given ``draws``, a bootstrap; each takes the options it knows."""
    analytic = _taken_by(fit.reserve, options)
    simulated = {} if draws is None else _taken_by(fit.bootstrap, options)
    if unused := [key for key in options if key not in analytic | simulated]:
        raise DataError(f"{unused[0]}= does not apply to this model's reserve. Leave it out.")
    if seed is not None and draws is None:
        raise DataError("seed= has no effect without a bootstrap. Add draws=, or leave it out.")
    nominal, sample = valued(fit.reserve(**analytic), inflate, None), None
    discounted = None if discount is None else nominal.discount(discount)
    if draws is not None:
        with discounting_too(discounted and discounted.basis.discount):
            sample = valued(fit.bootstrap(draws, seed=seed, **simulated), inflate, discount)
    return Analysis(fit, nominal, discounted, sample, analytic, simulated, inflate, discount)


def _taken_by(method: Any, options: dict[str, Any]) -> dict[str, Any]:
    return {key: x for key, x in options.items() if key in inspect.signature(method).parameters}


# The report


def write_report(
    fit: Results,
    path: str | os.PathLike[str],
    title: str | None,
    draws: int | None,
    seed: Any,
    inflate: Any,
    discount: Any,
    options: dict[str, Any],
) -> None:
    """Write the report of `Results.report`."""
    parts.check_path(path)
    with collect_caveats() as raised:
        analysis = analyse(fit, draws, seed, inflate, discount, options)
    save(analysis, path, raised, title=title)


def save(
    analysis: Analysis,
    path: str | os.PathLike[str],
    raised: list[Caveat],
    *,
    title: str | None = None,
    command: str | None = None,
) -> None:
    """Write the report of an analysis, given the caveats that were ``raised`` in making it.

    A part that this fit cannot give is replaced by the reason. Only a page has all the plots, and
    only a workbook has the residuals and future cells.
    """
    page, reserve, sample = parts.check_path(path), analysis.nominal, analysis.sample
    given = analysis.reserve_options.get
    fit, dev_periods = analysis.fit.on_basis(given("basis")), given("dev_periods")
    fit = with_future_trend(fit, given("future_trend"), given("future_trend_se"))
    with collect_caveats() as later:
        checks = parts.or_reason(
            lambda: fit.checks()[["verdict", "statistic", "p_value"]], "Checks"
        )
        sections = reserve_sections(reserve, analysis.discounted, page)
        estimates = parts.or_reason(lambda: fit_document(fit, caveats=False), "The estimates")
        fan = partial(fit.plot_fan, dev_periods=dev_periods)
        description = "Each origin's amounts to date and to come"
        model = [
            fit.title,
            *(estimates.parts if isinstance(estimates, Document) else [estimates]),
            page and parts.figure(fan, description, fit),
        ]
        bootstrap = view_parts(sample, reserve.notes)
        if page and sample is not None:
            bootstrap.append(parts.figure(sample.plot_distribution, "The simulated total"))
        if not page:
            # This sheet has no total, so that its columns can be added up as they are.
            flows: Any = sections[1].parts[0]
            sections[1].parts = [replace(flows, frame=flows.frame[:-1], footer=0)]
        residuals = parts.figure(fit.plot_diagnostics, "Standardised residuals", fit)
        cards = _headlines(analysis, fit)
    caveats = [*fit.caveats, *raised, *later]
    notes = dict.fromkeys([*reserve.notes, *notes_in(caveats)])
    steps = Facts(list(recipe(analysis, command).items()), style="listing")
    sections.insert(1, Section("Notes", list(notes), sheet="Summary"))
    sections += [
        Section("Bootstrap", bootstrap),
        Section("Model", model),
        Section(
            "Diagnostics",
            [checks if isinstance(checks, str) else Table(checks, "Checks"), residuals],
        ),
        Section("", _influence(fit, reserve, dev_periods, caveats), sheet="Influence"),
        Section("Residuals", [not page and parts.or_reason(lambda: Table(fit.residuals()))]),
        *_data_sections(fit, page),
        Section("To repeat it", [steps], sheet="Summary"),
    ]
    about = [("Model", reserve.heading), ("Data", fit.triangle.grid.describe())]
    attention = parts.attention(ranked(warnings_in(caveats), reserve.total), {(): checks})
    parts.save_report(path, title, [Facts(about, style="subtitle"), cards, attention], sections)


def _headlines(analysis: Analysis, fit: Results) -> Facts:
    reserve, sample, data = analysis.nominal, analysis.sample, fit.model.inputs
    basis, quantiles = [], {}
    if reserve.measure == "incurred":
        basis.append("case reserves are not included")
    elif isinstance(data, Segment) and data.case is not None:
        case = data.case.arrays.latest.sum()
        basis += [] if np.isnan(case) else [f"case reserves stand at {case:,.0f}"]
    if analysis.discounted is not None:
        basis.append("not discounted")
    source = "" if analysis.discounted is None else "discounted"
    if (calibrated := analysis.calibrated) is not None:
        quantiles = {f"{percent(q)} quantile": calibrated.quantile(q) for q in (0.05, 0.95, 0.995)}
        source = calibrated.heading
    elif sample is not None and 0.995 in usable_levels(len(sample.draws)):
        quantiles = {"99.5% quantile of the draws": sample.quantile(0.995)}
    remarks = dict.fromkeys(quantiles, source)
    remarks[parts.words_for(reserve.measure).reserve] = "; ".join(basis)
    return headlines(reserve, analysis.discounted, quantiles, remarks)


def _influence(fit: Results, reserve: Reserve, dev_periods: Any, given: list[Caveat]) -> list[Part]:
    """Return the table of influence, over the warnings that bear on it alone."""

    def table() -> Table:
        many = fit.triangle.arrays.observed.sum() > _MOST_CELLS_TO_REFIT
        slow = many and not fit.refits_quickly
        if too_large(fit) or (slow and fit.gradient(reserve.future) is None):
            raise ModelError(
                "It is too costly for a report on a triangle of this size. Ask for the cells that "
                "matter with fit.influence(cells=[(origin, age)])."
            )
        frame = influence_table(fit, 0.1, None, periods_of(fit, dev_periods), _EFFORT)
        return Table(frame.head(_INFLUENTIAL), _INFLUENCE)

    with collect_caveats(quiet=True) as caught:
        found = parts.or_reason(table, _INFLUENCE)
    return [found, *(text for text in warnings_in(caught) if text not in given)]


def _data_sections(fit: Results, page: bool) -> list[Section]:
    """Return the fitted triangle, a segment's other measures and the exposure, each on a sheet."""
    data, fitted = fit.model.inputs, fit.triangle
    if page and np.prod(fitted.shape) > _MOST_CELLS_ON_PAGE:
        return [Section("Data", ["The triangle is too large for a page. A .xlsx report holds it."])]
    measures = data.measures if isinstance(data, Segment) else {}
    triangles = {"": fitted} | {k: x for k, x in measures.items() if k != fitted.arrays.measure}
    key = "? marks an unknown cell, and * one that is excluded from the fit."
    sections = [Section("Data", [key] if page else [])]
    for name, triangle in triangles.items():
        for kind in ("Cumulative", "Incremental"):
            # On a sheet the table starts in the first row, under no title.
            title = f"{kind} {name or triangle.arrays.measure or ''}".replace("_", " ").strip()
            table = triangle_table(triangle, kind == "Cumulative", title if page else "")
            sections.append(Section("", [table], sheet=f"{kind} {name}".replace("_", " ")))
    if fitted.exposure is not None:
        name = "exposure earned to date" if fitted.arrays.exposure_earned else "exposure"
        frame = pd.DataFrame(fitted.exposure).rename(columns={"exposure": name})
        sections.append(Section("", [Table(frame, "Exposure" if page else "")], sheet="Exposure"))
    return sections


# The recipe


def recipe(analysis: Analysis, command: str | None) -> dict[str, str]:
    """Return named lines. Those from ``"Imports"`` to the last but one are Python, to run in order."""
    fit, sample, triangle = analysis.fit, analysis.sample, analysis.fit.triangle
    lines = {"Source": str(triangle.source or triangle.grid.describe())}
    if command is not None:
        lines["Command"] = command
    lines["Imports"] = "import io\nimport pandas as pd\nimport triangle_glm as tg"
    data = fit.model.inputs
    name = "triangles" if isinstance(data, dict) else type(data).__name__.lower()
    try:
        lines["Input"] = f"{name} = {_data_code(data)}"
    except TriangleError:
        lines["Input"] = f"# Read the data described under Source, and name them {name}."
    try:
        lines["Model"] = f"fit = tg.from_spec({fit.model.spec()!r}, {name}, trusted=True).fit()"
    except TriangleError as error:
        model = type(fit.model).__name__
        lines["Model"] = f"# Fit {model} as it was fitted, and name it fit. {error}"
    inflated = "" if analysis.inflate is None else f".inflate({_code(analysis.inflate)})"
    discounted = "" if analysis.discount is None else f".discount({_code(analysis.discount)})"
    lines["Reserve"] = f"fit.reserve({_keywords(analysis.reserve_options)}){inflated}"
    if discounted:
        lines["Discounted"] = lines["Reserve"] + discounted
    if sample is not None:
        options = _keywords({"seed": sample.seed} | analysis.sample_options)
        lines["Bootstrap"] = f"fit.bootstrap({len(sample.draws)}, {options}){inflated}{discounted}"
    versions = ", ".join(f"{name} {number}" for name, number in software_versions().items())
    return lines | {"Versions": versions}


def _data_code(data: Any) -> str:
    """Return the Python that builds a model's data, or raise if that would be too long."""
    if isinstance(data, dict):
        return f"{{{', '.join(f'{str(key)!r}: {_data_code(x)}' for key, x in data.items())}}}"
    if isinstance(data, Segment):
        return f"tg.Segment({', '.join(f'{k}={_data_code(x)}' for k, x in data.measures.items())})"
    if not isinstance(data, Triangle) or (~data.grid.future).sum() > _MOST_CELLS_IN_RECIPE:
        raise DataError("These data are too many to write out.")
    with silenced():
        saved = data_json(data)
    return f"tg.read_triangle(io.StringIO({saved['csv']!r}), cumulative={saved['cumulative']})"


def _keywords(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_code(value)}" for name, value in options.items())


def _code(value: Any) -> str:
    """Return a rate or an option of a reserve as the Python that gives it."""
    if isinstance(value, pd.Series):
        return f"pd.Series({_code(value.tolist())}, index={_code(value.index)})"
    return repr(to_json(value, str))
