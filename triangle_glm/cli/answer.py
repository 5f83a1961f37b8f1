"""What ``reserve`` and ``claims`` both give of a fit: its reserve, draws, checks and report."""

from __future__ import annotations

from argparse import BooleanOptionalAction, Namespace
from collections.abc import Iterable
from dataclasses import replace
from textwrap import fill
from typing import Any

from triangle_glm.cli.arguments import SWITCH, Table, given, literal, refuse
from triangle_glm.cli.console import Output
from triangle_glm.errors import DataError

OUTPUT: Table = {
    "dev_periods": {
        "type": literal,
        "metavar": "N",
        "help": "project a tail out to N periods in all; auto goes on until nothing is open",
    },
    "inflate": {
        "type": literal,
        "metavar": "RATE",
        "help": "future inflation: 0.03, or a JSON list",
    },
    "discount": {
        "type": literal,
        "metavar": "RATE",
        "help": "0.03, a JSON list of spot rates, or a file of terms in years and their rates",
    },
    "bootstrap": {"type": int, "metavar": "N", "help": "also simulate N outcomes"},
    "seed": {"type": int, "metavar": "S", "help": "seed of the simulation"},
    "summary": {**SWITCH, "help": "also give the model's estimates"},
    "checks": {**SWITCH, "help": "also test the model's assumptions"},
    "report": {"metavar": "OUT", "help": "write a report to OUT.html or OUT.xlsx"},
}

COVER: Table = {
    "earned": {
        "action": BooleanOptionalAction,
        "help": "in mid-period, reserve only accidents up to the valuation; or whole origins",
    },
    "earned_shares": {
        "dest": "earned",
        "type": literal,
        "metavar": "SHARES",
        "help": "for underwriting years, the earned shares, such as 2023=0.9,2024=0.4",
    },
    "basis": {"help": "of a model of both: paid (default), or incurred for the IBNR"},
}


def check(args: Namespace) -> None:
    """Refuse a wrong request before any work is spent on it."""
    if args.bootstrap is None:
        refuse(args, ["seed"], "has no effect without --bootstrap N")
    if args.report is None:
        return
    from triangle_glm._files import same_file
    from triangle_glm.reporting.report import check_path

    check_path(args.report)
    if args.file and same_file(args.file, args.report):
        raise DataError(f"--report would overwrite the data in {args.file}. Choose another name.")


class Answer:
    """A fit's figures, to which a command may add further views before it finishes."""

    def __init__(self, fit: Any, args: Namespace, keywords: Iterable[str] = ()) -> None:
        from triangle_glm.reporting import records, report

        self._args, options = args, given(args, ["dev_periods", *keywords])
        self._analysis = analysis = report.analyse(
            fit, args.bootstrap, args.seed, args.inflate, args.discount, options
        )
        nominal, discounted = analysis.nominal, analysis.discounted
        self.reserve = nominal if discounted is None else discounted
        self._shown: list[Any] = [fit.summary()] if args.summary else []
        self._show(nominal)
        self._record = records.reserve_record(self.reserve)
        self._record["notes"] = [*fit.notes, *self.reserve.notes]
        if discounted is not None:
            self._show(discounted)
            self._record["nominal"] = records.reserve_record(nominal)
        if nominal.measure is not None:
            self._record["measure"] = nominal.measure
        if args.summary:
            self._record["params"] = records.parameter_records(fit)
        if args.checks:
            self.add_table("checks", "Checks", fit.on_basis(options.get("basis")).checks())
        if analysis.sample is not None:
            self.add("bootstrap", analysis.sample)

    def add(self, name: str, reserve: Any) -> None:
        from triangle_glm.reporting.records import reserve_record

        self._show(reserve)
        self._record[name] = reserve_record(reserve)

    def add_range(self, model: str, reserve: Any) -> None:
        """Give the 90% range of another model, from which a report then takes its quantiles."""
        from triangle_glm._document import amount_format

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
        from triangle_glm._display.summary import described
        from triangle_glm.reporting.records import frame_records

        self._shown.append(described(title, {}, {"": table}))
        self._record[name] = frame_records(table)

    def add_facts(self, name: str, title: str, facts: dict[str, Any]) -> None:
        from triangle_glm._display.summary import described

        self._shown.append(described(title, {k.capitalize(): x for k, x in facts.items()}, {}))
        self._record[name] = facts

    def _show(self, reserve: Any) -> None:
        from triangle_glm.reporting.tables import reserve_layout

        self._shown.append(reserve_layout(reserve))

    def finish(self) -> Output:
        """Write the report, if one was asked for, and return what is to be printed."""
        args = self._args
        if args.report is not None:
            from triangle_glm.reporting.report import save

            save(self._analysis, args.report, args.raised, command=args.typed)
        return Output(self._shown, self._record)
