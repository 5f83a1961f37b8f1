"""The results of a review and of each of its segments, as objects and as JSON."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import json_value
from triangle_glm._files import write_atomically
from triangle_glm._parallel import attempt
from triangle_glm.errors import Caveat, DataError, at_stake, listing, silenced, warnings_in
from triangle_glm.models.spec import data_json, label_json, to_json
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.select import Selection
from triangle_glm.review.booking import FIGURES, Booking, Figures, total_of
from triangle_glm.review.change import Baseline, Change, SegmentChange
from triangle_glm.review.close import Account, Close, Subtotal
from triangle_glm.review.data import Data, check_output
from triangle_glm.review.movement import History, Movement
from triangle_glm.review.reconcile import Reconciliation
from triangle_glm.review.record import KIND, Record, check_record_path, checksum_of, closing_text
from triangle_glm.review.schema import FORMAT_VERSION, Plan, SegmentPlan
from triangle_glm.review.sensitivity import effect, judgements_of, scenarios_of, sensitivities
from triangle_glm.review.syntax import ReviewError


@dataclass(frozen=True, eq=False)
class SegmentResult:
    """The result of one segment, or the reason that it failed.

    Attributes
    ----------
    plan : SegmentPlan
        Its keys in the review file.
    data : Data or None
        Its triangles and their file; None if they could not be read.
    booking : Booking or None
        Its methods and its reserve; None if it failed, and ``error`` then says where and why.
    sample : ReserveSample or None
        Its undiscounted draws, if the review asks for some and it has an uncertainty.
    change : SegmentChange or None
        The movement of its ultimates, if the review was compared with a previous one.
    caveats : tuple of Caveat
        Of the data, the methods that count, the selection and the change.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> from triangle_glm.review.example import small_review
    >>> file = small_review()
    >>> result = tg.Review.load(file).run()
    >>> result.segments["motor"].error is None
    True
    """

    plan: SegmentPlan
    data: Data | None = None
    booking: Booking | None = None
    error: ReviewError | None = None
    sample: ReserveSample | None = None
    baseline: Baseline | None = None
    change: SegmentChange | None = None
    caveats: tuple[Caveat, ...] = ()

    @property
    def name(self) -> str:
        return self.plan.name

    @property
    def total(self) -> Figures[float]:
        """The booked amounts. This raises the error of a segment that failed."""
        return self._booked().total

    @property
    def booked(self) -> Selection | None:
        """The booked reserve, before discounting; None if the segment failed."""
        return None if self.booking is None else self.booking.booked

    @property
    def quantiles(self) -> dict[float, float]:
        """The undiscounted reserve's quantiles by level; empty without an uncertainty.

        The levels are 0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99 and 0.995. The amounts are those of the
        review's draws if it has 200 or more, and else of a skewed distribution with its error.
        """
        return account_of(self).quantiles if self.booking else {}

    @cached_property
    def _scenarios(self) -> list[Any]:
        return [] if self.booking is None else scenarios_of(self.booking)

    @cached_property
    def _judgements(self) -> list[Any]:
        return [] if self.booking is None else judgements_of(self.booking)

    def by_origin(self) -> pd.DataFrame:
        """Return the booked amounts by origin.

        The columns are ``paid``, ``case``, ``ibnr``, ``reserve``, ``ultimate`` and ``discounted``.
        ``reserve`` is all that is unpaid, which is case reserves plus IBNR, and ``discounted`` its
        present value. ``case`` and ``ibnr`` need incurred amounts. Inside an origin period the figures
        cover the accidents up to the valuation, unless the file's ``earned`` says otherwise.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(small_review()).run()
        >>> result.segments["motor"].by_origin().columns.tolist()
        ['paid', 'reserve', 'ultimate', 'discounted']
        """
        booking = self._booked()
        known = {name: x for name, x in vars(booking.figures).items() if x is not None}
        return pd.DataFrame(known, index=booking.data.grid.origin_index())

    def _booked(self) -> Booking:
        if self.booking is None:
            raise DataError(str(self.error))
        return self.booking


@dataclass(frozen=True, eq=False, repr=False)
class ReviewResult:
    """The figures of a review, as `Review.run` returns them.

    Its members give the gross claims. `to_dict` also has the rest of a close: the groups, the ceded
    and net figures, ULAE, the risk adjustment and margin, the movements and the standards' tables.

    Attributes
    ----------
    plan : Plan
        The file's ``title``, ``discount``, ``correlation``, ``earned``, ``draws`` and ``seed``.
    path : Path
    text : str
        The review file.
    segments : dict of SegmentResult
    errors : tuple of ReviewError
        The reasons that there is no total; empty if there is one. Each has the ``key`` of the file
        at which it arose, and its ``cause``.
    previous : Record or None
        The review with which it was compared.
    gone : dict of SegmentChange
        The segments that only the previous review had.
    caveats : tuple of Caveat
        Those of the sum; each segment has its own.
    inputs : tuple of Path
        The files that no output may replace.
    versions : dict
    date : str
        When it was run.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> from triangle_glm.review.example import small_review
    >>> file = small_review()
    >>> result = tg.Review.load(file).run()
    >>> round(result.total.reserve)
    28656
    """

    plan: Plan
    path: Path
    text: str
    segments: dict[str, SegmentResult]
    previous: Record | None
    gone: dict[str, SegmentChange]
    inputs: tuple[Path, ...]
    versions: dict[str, str]
    date: str
    reconciled: Reconciliation
    errors: tuple[ReviewError, ...] = ()
    close: Close | None = None
    # The rates in each file of a discount curve.
    curves: dict[str, list[float]] = field(default_factory=dict)
    # The review's own record, if it is that which was run.
    record: Record | None = None
    caveats: tuple[Caveat, ...] = ()

    @property
    def booked(self) -> Reserve | None:
        """The sum of the gross segments, with its errors if each of them has an uncertainty."""
        return self.close.total.gross.booked if self.close else None

    @property
    def discounted(self) -> Reserve | None:
        """The present value of that sum."""
        return self.close.total.gross.discounted if self.close else None

    @property
    def sample(self) -> ReserveSample | None:
        """The draws of that sum, if the review asks for some."""
        return self.close.total.gross.sample if self.close else None

    @cached_property
    def history(self) -> History | None:
        """The ``movement`` of the reserve, that of the ``year_to_date``, and the standards' tables."""
        return History(self.close, self.changes, self.previous, self.record) if self.close else None

    @property
    def total(self) -> Figures[float] | None:
        """The sum of the gross segments, or None if the review failed.

        It has ``paid``, ``case``, ``ibnr``, ``reserve``, ``ultimate`` and ``discounted``. Without
        incurred amounts, ``case`` and ``ibnr`` are None.
        """
        return self.close.total.gross.figures if self.close else None

    @property
    def quantiles(self) -> dict[float, float]:
        """The total's quantiles, as a segment has them; empty unless every segment does."""
        return self.close.total.gross.quantiles if self.close else {}

    @property
    def changes(self) -> dict[str, SegmentChange]:
        """The movement of each segment that has one, those that are gone included."""
        return {name: x.change for name, x in self.segments.items() if x.change} | self.gone

    @cached_property
    def change(self) -> Change[float] | None:
        """The movement of the gross ultimates since the previous review, if every segment has one."""
        if self.errors or any(x.change is None for x in self.segments.values()):
            return None
        segments: Any = (self.previous.segments if self.previous else {}) | self.segments
        return total_of(*(x.figures for k, x in self.changes.items() if not segments[k].plan.ceded))

    def by_segment(self) -> pd.DataFrame:
        """Return each segment's booked amounts; NaN where it failed or has no incurred.

        The columns are those of `SegmentResult.by_origin`. If any segments are recoveries, and so are
        not in the total, the column ``ceded`` marks those.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(small_review()).run()
        >>> round(result.by_segment().loc["motor", "reserve"])
        28656
        """
        rows = [vars(x.total) if x.booking else {} for x in self.segments.values()]
        index = pd.Index(self.segments, name="segment")
        table, ceded = (
            pd.DataFrame(rows, index, FIGURES).astype(float),
            ~index.isin(self.plan.gross),
        )
        return table.assign(ceded=ceded) if ceded.any() else table

    def reconciliation(self) -> pd.DataFrame:
        """Return what became of the rows and the paid amounts of each data file.

        ``status`` is ``"read"`` by the segment ``name``; ``"left_out"``, with ``why``; ``"unread"``;
        ``"other_measure"`` of a class, which needs no entry; ``"later"`` than the valuation; any
        ``"difference"`` that these leave; or the file's ``"total"``. A row that is cut into layers
        counts in each, and a triangle that is not a list has no count of rows.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(small_review()).run()
        >>> result.reconciliation().set_index("status")["paid"].to_dict()
        {'read': 75672.0, 'total': 75672.0}
        """
        columns = ["file", "status", "name", "rows", "paid", "why"]
        lines = pd.DataFrame(map(vars, self.reconciled.lines), columns=columns)
        return lines.astype({"rows": float, "paid": float})

    def sensitivities(self) -> pd.DataFrame:
        """Return the claims reserve as booked, and in each of some other cases.

        The cases are each method alone, in the segments that have it; tail factors times 1.01; given
        priors times 1.05; and future inflation and the discount rates a point higher and lower. The
        columns are ``gross``, ``net``, ``gross_discounted`` and ``net_discounted``, which are NaN
        for a case that cannot be fitted, and the ``segments`` that it moves. A method
        whose tail is a curve or a model's own has its ultimates raised by 1%, unless it is an
        expected loss, which no tail moves.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> cases = tg.Review.load(small_review()).run().sensitivities()
        >>> cases.loc[["Booked", "Tail factors 1% higher"], "gross"].round().tolist()
        [28656.0, 29699.0]
        """
        if self.close is None:
            raise DataError(f"The review has no total. Correct this first: {self.errors[0]}")
        return sensitivities(self.close, [x._scenarios for x in self.segments.values()])

    def to_dict(self) -> dict[str, Any]:
        """Return the results as the JSON value that ``--json`` prints.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(small_review()).run()
        >>> round(result.to_dict()["total"]["reserve"])
        28656
        """

        with silenced():
            answer: dict[str, Any] = {
                # As for every command, since keys have only been added. A record has its own.
                "format_version": 1,
                "title": self.plan.title,
                "total": _subtotal_json(self.close.total) if self.close else _account_json(None),
                "errors": self.errors,
                "segments": {name: _segment_json(own) for name, own in self.segments.items()},
                "reconciliation": [vars(line) for line in self.reconciled.lines],
            }
            if self.close and self.history:
                _add_close(answer, self.close, self.history)
        if self.previous is not None:
            answer["total"]["change"] = answer["change"] = self.change and vars(self.change)
            answer["previous"] = {"title": self.previous.title, "date": self.previous.date}
            answer["gone"] = {name: {"change": _change_json(x)} for name, x in self.gone.items()}
        run = {
            "checksum": checksum_of(self.text),
            "versions": self.versions,
            "seed": self.plan.seed,
        }
        return dict(json_value(answer | run | _caveats_json(self.caveats)))

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a record that stands alone: the data, the judgements, the results and the versions.

        It replaces a record of the same valuation, and any other JSON file only with ``force``. No
        output may replace the review, its data or the previous record. A review that failed is not
        saved.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(file := small_review()).run()
        >>> result.save(file.with_suffix(".json"))
        >>> tg.Review.load(file.with_suffix(".json")).run().total == result.total
        True
        """

        check_output(path, self.inputs)
        record = record_json(self)
        check_record_path(path, force=force, valuations=Record(record).valuations)
        write_atomically(path, json.dumps(record, indent=1, allow_nan=False).encode())

    def report(self, path: str | os.PathLike[str], *, progress: bool | None = None) -> None:
        """Write the pack, to a file ending in ``.xlsx`` or ``.html``.

        ``progress`` is as in `Review.run`. A review that failed has its packs too, which say why. Of a
        file that could not be read they give only the name, since the reason may quote its cells. The
        page then has no total, and the workbook's is ``#N/A``.

        Notes
        -----
        Both packs list every judgement with its reason and its effect, which is the booked reserve
        less that of the review without it. A prior is set beside Cape Cod's ratio, and the first
        weights beside the first method alone. More than 12 factors or exclusions in one key are
        measured together.

        The statistical checks are those of the methods that count in a segment's reserve. A method
        that takes its pattern from another has only its own, such as the test of its prior. A check
        fails at a p-value of 5% divided by their number.

        The web page has a chapter for each segment. Residuals, cash flows, link ratios, data, S.19.01
        and the review file open at a click, and are printed only then. Only the six largest segments
        have plots, and triangles of more than 2,500 cells are left to the workbook.

        The workbook has these sheets:

        ========================= ====================================================================
        Summary                   The first page, the gross claims by segment, quantiles and the key.
        Close                     Gross, ceded, net and ULAE by segment and group, and the movements.
        Warnings to Sources       The record of the run, as on the web page. It does not recalculate.
        Rates                     The discount rates.
        *segment* selection       Ultimates by method, weights, typed ultimates, IBNR and loss ratios.
        *segment* data            The triangles and the exposure, to which every formula leads back.
        *segment* *method*        Link ratios, their switches, averages, selected factors, CDFs, the
                                  projection and its expected payments.
        *segment* cash flows      The reserve by future period, its present value and its net share.
        *segment* manual reserve  The amount, its cash flows and its present value.
        ========================= ====================================================================

        Each formula is stored with its value, for viewers that cannot calculate. The weights of an
        origin must add up to 100%: until they do, their sum is red and the reserve is ``#N/A``. The
        names ``total_case`` and ``total_ibnr`` need incurred amounts in every segment.

        The size of an exponential, inverse power or Weibull tail follows the selected factors. These
        are values: a tail from ``"bondy"``, from ``tail_decay`` alone or with ``tail_attach``; a
        pattern that is additive or comes from a model without formulas; and the timing of the cash
        flows if ``earned`` gives shares. The sheets have columns for the tail as run, or for 12
        periods, and the last takes the rest of a tail that overtyping has lengthened.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> file = small_review()
        >>> tg.Review.load(file).run().report(file.with_suffix(".xlsx"))
        """
        from triangle_glm.reporting.review import write_pack

        write_pack(self, path, progress)

    def __repr__(self) -> str:
        from triangle_glm.reporting.review import review_summary

        return review_summary(self).as_text()

    def _repr_html_(self) -> str:
        from triangle_glm.reporting.review import review_summary

        return review_summary(self).as_html()


def account_of(segment: SegmentResult) -> Account:
    """Return the amounts and errors of a segment that has not failed, in the form of the total's."""
    return Account(segment.total, segment.booked, sample=segment.sample)


def prepare_packs(segment: SegmentResult) -> None:
    """Make a segment's checks and refits, which are slow, and which it then keeps for both packs.

    If any of them fails, that is for the pack to say.
    """
    attempt(getattr, segment, "_scenarios")
    attempt(getattr, segment, "_judgements")
    for method in segment.booking.checked if segment.booking else ():
        attempt(getattr, method, "checks")


def judgements_in_segments(result: ReviewResult) -> list[tuple[Any, ...]]:
    """Return the judgements within the segments, each with its gross and net effect.

    An effect is the booked reserve less that without the one judgement.
    """
    return [
        (name, *words, *(0.0 - effect(result.close, segment.plan, change)[:2]), why)
        for name, segment in result.segments.items()
        for *words, change, why in segment._judgements
    ]


def ranked_warnings(result: ReviewResult) -> list[tuple[str | None, Caveat]]:
    """Return every warning, with the most money at stake first, and each with its ``stake`` set.

    Each comes with the name of its segment, or with None if it concerns the whole review. The run,
    the packs and the workbench all list them in this order.
    """
    sizes = {name: x.total.reserve if x.booking else 0.0 for name, x in result.segments.items()}
    parts = [(name, sizes[name], x.caveats) for name, x in result.segments.items()]
    found = [
        (name, caveat.replace_fields(stake=at_stake(caveat, reserve)))
        for name, reserve, caveats in [(None, sum(sizes.values()), result.caveats), *parts]
        for caveat in warnings_in(caveats)
    ]
    if result.gone:
        text = (
            f"The previous review also had {listing(result.gone)}, which counts as negative new "
            "exposure. If it was only renamed, give it its old name."
        )
        opening = sum(x.total.opening for x in result.gone.values())
        found.append((None, Caveat(text, stake=abs(opening))))
    return sorted(found, key=lambda pair: -at_stake(pair[1], 0.0))


# The results as JSON. `ReviewResult.to_dict` converts the values, so those here may be numpy's.


def record_json(result: ReviewResult) -> dict[str, Any]:
    """Return the results with the data and the review file, which is the content of a record."""
    if result.errors:
        raise DataError(
            f"A review that failed is not saved. Correct this first: {result.errors[0]}"
        )
    record = result.to_dict()
    for name, own in result.segments.items():
        data: Any = own.data
        record["segments"][name] |= {
            "data": data_json(data.segment),
            "data_warnings": _caveats_json(data.caveats)["warnings"],
        }
    history: Any = result.history
    closing = {"positions": history.positions.to_dict("list"), "year_to_date": history.year_to_date}
    record |= json_value(closing | {"curves": result.curves})
    record["closing_checksum"] = checksum_of(closing_text(record))
    record |= {"format_version": FORMAT_VERSION, "review": result.text}
    return {"kind": KIND, "date": result.date} | record


def _caveats_json(caveats: tuple[Caveat, ...]) -> dict[str, list[str]]:
    return {f"{kind}s": [str(x) for x in caveats if x.kind == kind] for kind in ("warning", "note")}


def _row(columns: dict[str, Any], row: int) -> dict[str, Any]:
    return {name: None if x is None else x[row] for name, x in columns.items()}


def _account_json(account: Account | None) -> dict[str, Any]:
    if account is None:
        return dict.fromkeys(FIGURES)
    more = {"se": account.se, "quantiles": account.quantiles or None}
    more |= {"risk_adjustment": account.risk_adjustment, "risk_margin": account.risk_margin}
    return vars(account.figures) | {key: x for key, x in more.items() if x is not None}


def _subtotal_json(subtotal: Subtotal) -> dict[str, Any]:
    def of(account: Account) -> dict[str, Any]:
        added = subtotal.ulae is not None or account.risk_adjustment is not None
        shown = added and account is not subtotal.ceded
        return _account_json(account) | (
            {"liability": subtotal.liability(account)} if shown else {}
        )

    found = {key: x for key, x in vars(subtotal).items() if x is not None and key != "gross"}
    return of(subtotal.gross) | {
        k: of(x) if isinstance(x, Account) else x for k, x in found.items()
    }


def _add_close(answer: dict[str, Any], close: Close, history: History) -> None:
    """Add to the results whatever the review asks for beyond the gross claims."""
    total, plan = answer["total"], close.plan
    if close.groups:
        answer["groups"] = {
            name: {"segments": plan.groups[name].segments, "total": _subtotal_json(own)}
            for name, own in close.groups.items()
        }
    for key, account in (("", close.total.gross), ("net_", close.total.net)):
        for name, share in account.allocation.items() if account else ():
            answer["segments"][name]["total"][f"{key}risk_adjustment"] = share
    assumed = {
        "ulae_ratio": close.ulae_ratio,
        "confidence": plan.ifrs17 and plan.ifrs17.confidence,
        "risk_margin_rule": close.margin_rule and close.margin_rule._asdict(),
    }
    total |= {key: x for key, x in assumed.items() if x is not None}

    def add(movement: Movement | None, within: tuple[str, ...]) -> None:
        for basis, tables in history.shown(movement).items():
            place = total if basis == "gross" else total["net"]
            for key in within:
                place = place.setdefault(key, {})
            place |= {f"movement_{k}".removesuffix("_reserve"): x for k, x in tables.items()}

    add(history.movement, ())
    add(history.year_to_date, ("year_to_date",))
    if tables := history.tables():
        answer["tables"] = {k: x.reset_index().to_dict("records") for k, x in tables.items()}


def _segment_json(result: SegmentResult) -> dict[str, Any]:
    booking, data = result.booking, result.data
    answer: dict[str, Any] = {
        "total": _account_json(account_of(result) if booking else None),
        "by_origin": [] if booking is None else _origins_json(booking),
        "error": result.error,
    } | ({"ceded": True} if result.plan.ceded else {})
    if result.change is not None:
        answer["change"] = moved = _change_json(result.change)
        answer["total"]["change"] = vars(result.change.total)
        for row, own in zip(answer["by_origin"][::-1], moved["by_origin"][::-1], strict=False):
            row["change"] = {name: x for name, x in own.items() if name != "origin"}
    if booking is not None:
        answer["methods"] = {
            name: {
                "spec": to_json(x.spec, str),
                "why": x.why,
                "ultimate": x.ultimate,
                "on": x.measure,
            }
            for name, x in booking.methods.items()
        }
    if data is not None:
        answer["valuation"] = data.segment.grid.valuation_label()
    if data is not None and result.plan.data is not None:
        claims, *premiums = (
            {"file": file, "checksum": data.checksums.get(file)} for file in result.plan.data.files
        )
        answer |= claims | ({"exposure": premiums[0]} if premiums else {})
    return answer | _caveats_json(result.caveats)


def _origins_json(booking: Booking) -> list[dict[str, Any]]:
    work = booking.booked.workings
    return [
        {
            "origin": label_json(origin),
            **_row(vars(booking.figures), row),
            "weights": {work.methods[k]: weights[k] for k in np.flatnonzero(weights)},
        }
        for row, (origin, weights) in enumerate(zip(work.origins, work.weights, strict=True))
    ]


def _change_json(change: SegmentChange) -> dict[str, Any]:
    rows = [
        {"origin": label_json(origin), **_row(vars(change.figures), row)}
        for row, origin in enumerate(change.origins)
    ]
    emerged = {}
    for name, own in change.emergence.items():
        emerged[name] = dict(zip(own._fields, own.total, strict=True))
        for k, row in enumerate(rows):
            row.setdefault("actual_vs_expected", {})[name] = _row(own._asdict(), k)
    extra = {"status": change.status, "actual_vs_expected": emerged, "by_origin": rows}
    return vars(change.total) | extra
