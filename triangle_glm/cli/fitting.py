"""The commands that fit models: ``reserve``, ``compare``, ``backtest`` and ``claims``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from textwrap import fill
from typing import Any

import pandas as pd

import triangle_glm as tg
from triangle_glm._document import amount_format, described, usable_levels
from triangle_glm._files import same_file
from triangle_glm.cli.console import Output, announce, given, refuse
from triangle_glm.cli.flags import (
    COMPARED,
    COMPARING,
    FILE_ONLY,
    FUTURE,
    ONE_TRIANGLE,
    RECORDS,
    SCORING,
    SIDE,
    TREATY,
    VIEWS,
)
from triangle_glm.cli.inputs import Spec, chosen_models, load, load_portfolio
from triangle_glm.errors import (
    DataError,
    TriangleError,
    collect_caveats,
    listing,
    note,
    relay,
    warnings_in,
)
from triangle_glm.evaluation.backtest import Backtest
from triangle_glm.models import registry
from triangle_glm.models.batch import valued
from triangle_glm.models.kalman import JOINT, LINK_RATIO, calibrated_models
from triangle_glm.models.spec import EXCLUSIONS, fits_together
from triangle_glm.portfolio import PortfolioTotal
from triangle_glm.reporting.fit import analyse, fit_document, save
from triangle_glm.reporting.parts import check_path
from triangle_glm.reporting.reserve import reserve_document, total_row
from triangle_glm.reserves import Reserve, ReserveSample

_PORTFOLIO_VIEWS = ("correlation", "leave_out")
_RECORD_DEFAULTS: dict[str, Any] = {
    name: name for name in ("claim", "accident", "date", "paid")
} | {"reported": "report", "grain": "Y"}


def _check_output(args: Namespace) -> None:
    """Refuse a wrong request before any work is spent on it."""
    if args.bootstrap is None:
        refuse(args, ["seed"], "has no effect without --bootstrap N")
    if args.report is None:
        return
    check_path(args.report)
    for file in given(args, ("file", "discount", "inflate", "pattern", "factors")).values():
        if isinstance(file, str) and same_file(file, args.report):
            raise DataError(f"--report would overwrite the data in {file}. Choose another name.")


class FitOutput:
    """A fit's figures, to which a command may add further views before it finishes."""

    def __init__(self, fit: Any, args: Namespace, keywords: Iterable[str] = ()) -> None:
        self._args, options = args, given(args, ["dev_periods", *keywords])
        self._analysis = analysis = analyse(
            fit, args.bootstrap, args.seed, args.inflate, args.discount, options
        )
        nominal, discounted = analysis.nominal, analysis.discounted
        self.reserve = nominal if discounted is None else discounted
        self._shown: list[Any] = [fit_document(fit)] if args.summary else []
        self._shown.append(reserve_document(nominal))
        self._record = _reserve_record(self.reserve)
        self._record["notes"] = [*fit.notes, *self.reserve.notes]
        if discounted is not None:
            self._shown.append(reserve_document(discounted))
            self._record["nominal"] = _reserve_record(nominal)
        if nominal.measure is not None:
            self._record["measure"] = nominal.measure
        if args.summary:
            estimates = pd.DataFrame({"estimate": fit.params, "se": fit.bse})
            self._record["params"] = _frame_records(estimates.rename_axis("name"))
        if args.checks:
            self.add_table("checks", "Checks", fit.on_basis(options.get("basis")).checks())
        if analysis.sample is not None:
            self.add("bootstrap", analysis.sample)

    def add(self, name: str, reserve: Reserve) -> None:
        self._shown.append(reserve_document(reserve))
        self._record[name] = _reserve_record(reserve)

    def add_range(self, model: str, reserve: Reserve) -> None:
        """Give the 90% range of another model, from which a report then takes its quantiles."""
        self._analysis = replace(self._analysis, calibrated=reserve)
        low, high = reserve.interval(0.9)
        self._record["range"] = {"model": model, "low": low, "high": high}
        write = amount_format([low, high])
        text = (
            f"90% range: {write(low)} to {write(high)}, around {write(reserve.total)}. It comes from "
            f"--model {model}, whose intervals hold on real outcomes better than the GLM's."
        )
        if reserve.future.grid.shape[1] > self.reserve.future.grid.shape[1]:
            text += f" It includes what comes after age {self.reserve.future.grid.ages[-1]}."
        self._shown.append(fill(text, 78, break_on_hyphens=False))

    def add_table(self, name: str, title: str, table: Any) -> None:
        self._shown.append(described(title, {}, {"": table}))
        self._record[name] = _frame_records(table)

    def add_facts(self, name: str, title: str, facts: dict[str, Any]) -> None:
        self._shown.append(described(title, {k.capitalize(): x for k, x in facts.items()}, {}))
        self._record[name] = facts

    def finish(self) -> Output:
        """Write the report, if one was asked for, and return the output."""
        args = self._args
        if args.report is not None:
            save(self._analysis, args.report, args.raised, command=args.typed)
        return Output(self._shown, self._record)


def reserve(args: Namespace) -> Output:
    [(name, model)] = chosen_models([args.model or "glm"], args).items()
    _check_output(args)
    if args.risk_margin is not None and args.discount is None:
        raise DataError(
            "--risk-margin is a present value. Add the risk-free rates with --discount."
        )
    apart = args.by and not fits_together(model)
    shown, record = _of_many(model, args) if apart else _of_one(model, args)
    return Output(shown, {"model": name, **record})


def _of_one(model: Spec, args: Namespace) -> Output:
    refuse(args, ["correlation"], "is for the triangles of --by, if the model fits each apart")
    if not args.by:
        refuse(args, ["leave_out"], "has no effect without --by")
    data = _book(args) if args.by else load(args)
    fit = tg.from_spec(model, data).fit()
    if not hasattr(fit, "next_period"):
        refuse(args, ["next_period"], "needs --model a credibility model")
    if args.inflate is not None:
        refuse(args, ["run_off", "risk_margin"], "is of the amounts as fitted, without --inflate")
    # Bornhuetter-Ferguson has a future trend among its own options.
    future = [key for key in FUTURE if key not in model]
    output = FitOutput(fit, args, ["earned", "basis", "estimator", *future, *_of_bootstrap(model)])
    if hasattr(fit, "rivals"):
        output.add_table("search", "Formulas compared", fit.rivals.set_index("formula"))
    rates = (args.inflate, args.discount)
    # The calibrated model knows nothing of a stated trend.
    if args.model is None and not given(args, FUTURE):
        _add_range(output, model, data, args)
    on_basis, cover = fit.on_basis(args.basis), given(args, ("dev_periods", "earned", *future))
    if args.one_year:
        output.add("one_year", valued(on_basis.one_year(**cover), *rates))
    if args.run_off:
        output.add_table("run_off", "Run-off, not discounted", on_basis.run_off(**cover))
    if args.risk_margin is not None:
        terms = {"level": 0.995, "rate": args.discount}
        cost = None if args.risk_margin is True else args.risk_margin
        margin = on_basis.risk_margin(cost=cost, **terms, **cover)
        rule = margin.rule._asdict()
        facts = {"margin": float(margin), "rule": rule.pop("name"), **rule, **terms}
        output.add_facts("risk_margin", "Risk margin", facts)
    if args.next_period is not None:
        output.add("next_period", valued(fit.next_period(args.next_period), *rates))
    return output.finish()


def _add_range(output: FitOutput, glm: Spec, data: Any, args: Namespace) -> None:
    """Add the range of the calibrated model, for the cells and the accidents that the GLM has."""
    shared, on = {key: glm[key] for key in EXCLUSIONS if key in glm}, glm.get("on", "paid")
    cover = {"dev_periods": args.dev_periods or "auto", "earned": args.earned}
    for name in calibrated_models(data) if on in ("paid", "incurred") else [LINK_RATIO]:
        spec = shared | ({"on": on} if "on" in glm and name != JOINT else {})
        try:
            with collect_caveats(quiet=True) as caught:
                fit = tg.from_spec({"model": name, **spec}, data).fit()
                reserve = fit.reserve(**cover, basis=on if name == JOINT else None)
                reserve = valued(reserve, args.inflate, args.discount)
        except TriangleError as error:
            note(f"--model {name} gives no range: {error}")
        else:
            relay(x.at("The range") for x in warnings_in(caught) if x not in args.raised)
            return output.add_range(name, reserve)


def _of_many(model: Spec, args: Namespace) -> Output:
    single = [x for x in VIEWS if x not in (*_PORTFOLIO_VIEWS, *model)]
    refuse(args, ["report", "summary", "checks", *single, *_of_bootstrap(model)], ONE_TRIANGLE)
    book = _book(args)
    options = given(args, ("correlation", "dev_periods", "earned", "basis", "inflate", "discount"))
    total = book.total(model, **options)
    output = Output([total], _portfolio_record(total))
    if args.bootstrap is not None:
        sample = book.bootstrap(model, args.bootstrap, seed=args.seed, **options)
        output.shown.append(sample)
        output.record["bootstrap"] = _portfolio_record(sample)
    return output


def _book(args: Namespace) -> tg.Portfolio:
    book = load_portfolio(args)
    if not args.leave_out:
        return book
    note(f"Left out on purpose: {listing(args.leave_out, most=20)}.")
    return book.drop(args.leave_out)


def _of_bootstrap(model: Spec) -> list[str]:
    """``--method`` belongs to the model if it takes one, and otherwise to the bootstrap."""
    return [] if "method" in model else ["method"]


def compare(args: Namespace) -> Output:
    models = chosen_models(args.model or COMPARED, args)
    comparison = tg.compare(load(args), models, **given(args, COMPARING))
    record = {"seed": comparison.seed, "models": _frame_records(comparison.table)}
    return Output([comparison], record)


def backtest(args: Namespace) -> Output:
    [(name, model)] = chosen_models([args.model], args).items()
    data = load_portfolio(args) if args.by else load(args)
    test = tg.backtest(data, model, **given(args, SCORING))
    return Output([test], {"model": name, **_backtest_record(test)})


def claims(args: Namespace) -> Output:
    _check_output(args)
    records, options = _load_claims(args), given(args, args.model_flags)
    if args.counts is not None:
        options["counts"] = registry.load(args.counts)
    output = FitOutput(tg.ClaimsModel(records, **options).fit(), args)
    for part in ("rbns", "ibnr") if args.unexpired is None else ("rbns", "ibnr", "cbni"):
        output.add(part, getattr(output.reserve, part))
    return output.finish()


def _load_claims(args: Namespace) -> tg.Claims:
    if args.example:
        refuse(args, RECORDS, FILE_ONLY)
        claims = tg.Claims.example()
    else:
        hints = _RECORD_DEFAULTS | given(args, RECORDS)
        if args.count is not None and args.claim is None:
            del hints["claim"]
        claims = tg.Claims.from_records(args.file, report=hints.pop("reported"), **hints)
    announce(repr(claims).strip("<>"), args)
    if not (treaty := given(args, TREATY)):
        refuse(args, SIDE, "has no effect without --share or --retention")
        return claims
    return claims.ceded(**treaty) if args.ceded else claims.net(**treaty)


# The results as JSON. `cli._as_json` converts the values, so those here may be numpy's.


def _frame_records(frame: pd.DataFrame) -> Any:
    return frame.reset_index().to_dict("records")


def _reserve_record(reserve: Reserve) -> dict[str, Any]:
    record: dict[str, Any] = {
        "total": total_row(reserve),
        "by_origin": _frame_records(reserve.by_origin()),
        "by_calendar": _frame_records(reserve.by_calendar()),
    }
    if isinstance(reserve, ReserveSample):
        record |= _draws_record(reserve) | {"adjustments": dict(reserve.adjustments)}
    return record


def _portfolio_record(total: PortfolioTotal) -> dict[str, Any]:
    record: dict[str, Any] = {
        "total": {"reserve": total.total, "se": total.se},
        "failures": int(total.table["error"].notna().sum()),
        "by_triangle": _keyed_records(total.table),
    }
    return record | _draws_record(total) if isinstance(total, ReserveSample) else record


def _backtest_record(test: Backtest) -> dict[str, Any]:
    names = ("failures", "bias", "rmse", "crps", "relative_crps", "ks", "ks_critical")
    scores = {name: getattr(test, name) for name in names}
    scores["coverage"] = {level: test.coverage(level) for level in (0.5, 0.9)}
    scores["exceedance"] = {0.995: test.exceedance(0.995)}
    return {"scores": scores, "seed": test.seed, "by_triangle": _keyed_records(test.table)}


def _keyed_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Keep the user's key columns apart, since they may have any names."""
    keys, rows = _frame_records(table[[]]), table.to_dict("records")
    return [{"key": key} | row for key, row in zip(keys, rows, strict=True)]


def _draws_record(sample: Reserve) -> dict[str, Any]:
    levels = usable_levels(len(sample.draws))
    return {
        "draws": len(sample.draws),
        "seed": sample.seed,
        "quantiles": {level: sample.quantile(level) for level in levels},
        "tvar": {level: sample.tvar(level) for level in levels},
    }
