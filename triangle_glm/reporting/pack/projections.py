"""The methods that have formulas: the chain ladder, and those that rest on an exposure."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray
from triangle_glm.errors import ModelError
from triangle_glm.models import registry
from triangle_glm.models.run_on import periods_of
from triangle_glm.patterns.averages import LinkRatioAverage, LinkRatioRules
from triangle_glm.patterns.curves import first_full_step
from triangle_glm.patterns.links import Links
from triangle_glm.patterns.pattern import horizon, shares_on
from triangle_glm.reporting.pack import development
from triangle_glm.reporting.pack.curves import SHAPES, write_curve
from triangle_glm.reporting.pack.development import Development, LinkCells
from triangle_glm.reporting.pack.ledger import FACTOR, INPUT, SHARE, WHOLE, Block, Ledger
from triangle_glm.reporting.pack.source import Source
from triangle_glm.reporting.pack.terms import Cell, Term, add_up, call, quotient, span, term
from triangle_glm.review.booking import MethodResult


class Whole(NamedTuple):
    """A projection of whole origins, in a block that takes further columns.

    Attributes
    ----------
    to_date : list
        What the method takes each origin to have reached.
    flow : callable
        From an origin and a development period to the amount that is expected there.
    """

    pattern: Development
    block: Block
    latest: list[Cell]
    to_date: list[Term]
    to_come: list[Term]
    flow: Callable[[int, int], Term]


class Projector:
    """Writes one method on its sheet. ``lent`` has the patterns of the methods that it names."""

    def __init__(
        self, ledger: Ledger, source: Source, method: MethodResult, lent: Mapping[str, Development]
    ) -> None:
        self.ledger, self.source, self.method, self.lent = ledger, source, method, lent
        self.grid, self.options = source.grid, method.fit.model.options
        self.amounts = source.cumulative[method.measure]
        self.periods = periods_of(method.fit, method.plan.dev_periods)
        self.origins = range(self.grid.shape[0])

    def chain_ladder(self) -> Whole:
        options, links = self.options, None
        rules = LinkRatioRules.chosen(
            self.grid, **{x: options[x] for x in LinkRatioRules.__annotations__}
        )
        averaging = LinkRatioAverage.chosen(self.grid, options["alpha"], options["average"])
        if "factors" not in self.lent:
            remark = "Those before the latest few start at 0. " * (rules.last is not None)
            if rules.trims or rules.last_after_exclusions:
                remark += "The rules that chose these are not applied again when one is switched."
            links = self._links(rules.links(self.method.fit.triangle, averaging.alpha).used, remark)
        pattern = self._pattern("factors", links, averaging)
        block, latest = self._start()
        cdf = block.column("CDF", self._at_latest(pattern.cdf), FACTOR)
        to_come = [amount * (factor - 1) for amount, factor in zip(latest, cdf, strict=True)]

        def flow(i: int, period: int) -> Term:
            return latest[i] * cdf[i] * pattern.shares[period]

        return Whole(pattern, block, latest, [*latest], to_come, flow)

    def by_exposure(self) -> Whole:
        """Bornhuetter-Ferguson, Cape Cod and Benktander: a level for what has yet to develop."""
        pattern, links = self._exposure_pattern()
        given, settings = self._given_priors(), self._settings()
        block, latest = self._start()
        exposure = block.amounts("Exposure", self._exposure())
        developed = block.column("Developed", self._at_latest(pattern.developed), SHARE)
        if given is None or "iterations" in settings:
            claims, counted = self._experience(block, pattern, links, latest, developed)
            used_up = block.amounts("Exposure used up", map(Term.__mul__, exposure, counted))
        if given is None:
            level = block.column(
                "Loss ratio", self._pooled(block, claims, used_up, settings), SHARE
            )
        else:
            level = self._prior_column(block, given)
        if "iterations" in settings:
            repeats = settings["iterations"]
            weights = (call("IF", repeats > 1, 1 - (1 - x) ** (repeats - 1), 0) for x in counted)
            credibility = block.column("Credibility", weights, SHARE)
            blends = (
                prior + z * (quotient(amount, volume, prior) - prior)
                for prior, z, amount, volume in zip(
                    level, credibility, claims, used_up, strict=True
                )
            )
            level = block.column("Blended loss ratio", blends, SHARE)
        expected = block.amounts("Expected loss", map(Term.__mul__, exposure, level))
        to_date = [loss * share for loss, share in zip(expected, developed, strict=True)]
        to_come = [loss * (1 - share) for loss, share in zip(expected, developed, strict=True)]
        return Whole(
            pattern, block, latest, to_date, to_come, lambda i, k: expected[i] * pattern.shares[k]
        )

    def expected_loss(self) -> Whole:
        pattern, given = self._exposure_pattern()[0], self._given_priors()
        assert given is not None
        block, latest = self._start()
        exposure = block.amounts("Exposure", self._exposure())
        developed = block.column("Developed", self._at_latest(pattern.developed), SHARE)
        level = self._prior_column(block, given)
        expected = block.amounts("Expected loss", map(Term.__mul__, exposure, level))
        to_come = [loss - amount for loss, amount in zip(expected, latest, strict=True)]

        def flow(i: int, period: int) -> Term:
            at_once = float(period == self.grid.lengths[i])
            return to_come[i] * quotient(pattern.shares[period], 1 - developed[i], at_once)

        return Whole(pattern, block, latest, [*latest], to_come, flow)

    def _links(self, used: BoolArray, remark: str = "") -> LinkCells:
        return development.write_links(self.ledger, self.grid, self.amounts, used, remark)

    def _pattern(
        self, option: str, links: LinkCells | None, averaging: LinkRatioAverage
    ) -> Development:
        """Write the factors, which rest on the method that ``option`` names or on the ``links``."""
        ledger, plan, width = self.ledger, self.method.plan, self.grid.shape[1]
        development.start_factors(ledger, self.grid)
        estimates: list[Cell | None] = [None] * width
        if option in self.lent:
            estimates[:] = ledger.line(
                f"From {plan.nested[option]}", self.lent[option].factors, FACTOR
            )
        elif links is not None:
            estimates[:-1] = development.write_averages(ledger, links, averaging)
        if "tail" in self.lent:
            attach = self.options.get("tail_attach")
            first = width - 1 if attach is None else self.grid.find_age(attach)
            later = [*[None] * first, *self.lent["tail"].factors[first:]]
            estimates[first:] = ledger.line(f"From {plan.nested['tail']}", later, FACTOR)[first:]
        own = not isinstance(plan.spec.get(option, ""), str) and option not in plan.nested
        drawn = isinstance(plan.spec.get("tail"), str) or (
            "tail" not in plan.spec and "tail_decay" in plan.spec
        )
        typed = [own] * (width - 1) + [not drawn and (own or "tail" in plan.spec or bool(links))]
        shares = shares_on(self.method.fit.to_pattern(dev_periods=self.periods), self.grid)
        return development.write_pattern(ledger, self.grid, shares, estimates, typed, self._curve())

    def _curve(self) -> Callable[[list[Cell]], Cell] | None:
        """Return what writes a fitted tail, unless that also replaces factors or has no formula."""
        plan, grid = self.method.plan, self.grid
        kind, first = plan.spec.get("tail"), self.options.get("tail_from")
        if "tail" in plan.nested or "tail_attach" in plan.spec or kind not in tuple(SHAPES):
            return None
        if self.periods == grid.shape[1]:
            return None
        return partial(
            write_curve,
            self.ledger,
            kind=str(kind),
            first=first_full_step(grid) if first is None else grid.find_age(first),
            periods=horizon(grid) if self.periods is None else self.periods - grid.shape[1],
        )

    def _exposure_pattern(self) -> tuple[Development, LinkCells | None]:
        spec, triangle = self.method.plan.spec, self.method.fit.triangle
        additive = "prior" not in spec and registry.find(spec["model"]) != "cape_cod"
        own = "pattern" not in self.method.nested and (
            spec.get("pattern", "additive" if additive else "chain_ladder") == "chain_ladder"
        )
        needed = own or triangle.arrays.excluded.any()
        links = self._links(Links.of(triangle).used) if needed else None
        return self._pattern("pattern", links if own else None, LinkRatioAverage()), links

    def _start(self) -> tuple[Block, list[Cell]]:
        self.ledger.section("Projection")
        block, measure = Block(self.ledger, self.grid.origins), self.method.measure
        return block, block.amounts("To date", self.source.latest[measure])

    def _at_latest(self, by_age: list[Cell]) -> list[Term]:
        return [by_age[length - 1] if length else term(0) for length in self.grid.lengths]

    def _exposure(self) -> list[Cell]:
        if self.source.exposure is None:
            raise ModelError("The exposure varies by cell.")
        return self.source.exposure

    def _given_priors(self) -> list[Cell] | list[float] | None:
        """Return each origin's prior. One for all origins is written once, for them to refer to."""
        if (prior := self.options.get("prior")) is None:
            return None
        if not isinstance(prior, int | float):
            return list(self.method.fit.prior)  # type: ignore[attr-defined]
        self.ledger.section("Prior")
        return self.ledger.line("A priori loss ratio", [prior], SHARE | INPUT) * len(self.origins)

    def _prior_column(self, block: Block, priors: list[Cell] | list[float]) -> list[Cell]:
        look = SHARE if isinstance(priors[0], Cell) else SHARE | INPUT
        return block.column("A priori loss ratio", priors, look)

    def _settings(self) -> dict[str, Cell]:
        """Write the options that differ from those of a plain Cape Cod."""
        usual = {"trend": (0, SHARE), "decay": (1, FACTOR), "iterations": (1, WHOLE)}
        given = [x for x, (plain, _) in usual.items() if self.options.get(x, plain) != plain]
        if given:
            self.ledger.section("Settings")
        return {
            x: self.ledger.line(x.capitalize(), [self.options[x]], usual[x][1] | INPUT)[0]
            for x in given
        }

    def _experience(
        self,
        block: Block,
        pattern: Development,
        links: LinkCells | None,
        latest: list[Cell],
        developed: list[Cell],
    ) -> tuple[list[Cell], list[Cell]]:
        """Return the claims that count and their share of the pattern: all but excluded cells."""
        if links is None:
            return latest, developed
        claims: list[Term] = [*latest]
        shares: list[Term] = [*developed]
        for i, length in enumerate(self.grid.lengths):
            row = self.amounts[i][:length]
            if length and self.method.fit.triangle.arrays.excluded[i, 0]:
                claims[i], shares[i] = claims[i] - row[0], shares[i] - pattern.shares[0]
            if length > 1 and not any(cell.empty for cell in row):
                out = 1 - span([step[i] for step in links.switches[: length - 1]])
                claims[i] -= call("SUMPRODUCT", out, span(row[1:]) - span(row[:-1]))
                shares[i] -= call("SUMPRODUCT", out, span(pattern.shares[1:length]))
        return (
            block.amounts("Claims that count", claims),
            block.column("Share that counts", shares, SHARE),
        )

    def _pooled(
        self, block: Block, claims: list[Cell], used_up: list[Cell], settings: dict[str, Cell]
    ) -> list[Term]:
        """Return Cape Cod's loss ratios: claims at each origin's cost level, over exposure used."""
        if not {"trend", "decay"} & set(settings):
            return [add_up(claims) / add_up(used_up)] * len(claims)
        back = block.column("Periods before latest", np.arange(len(claims))[::-1], WHOLE)
        trend, decay = settings.get("trend", term(0)), settings.get("decay", term(1))
        years = self.grid.origin_months / 12
        index = block.column("Trend to latest", ((1 + trend) ** (x * years) for x in back), FACTOR)
        ratios = []
        for own, level in zip(back, index, strict=True):
            # A spreadsheet has no 0^0, so the origin itself is raised from 1.
            near = (decay + span(back).equals(own)) ** abs(span(back) - own)
            trended = call("SUMPRODUCT", near, span(claims), span(index))
            ratios.append(trended / call("SUMPRODUCT", near, span(used_up)) / level)
        return ratios


# By the name that a review file gives the model.
FORMULAS: dict[str, Callable[[Projector], Whole]] = {
    "mack": Projector.chain_ladder,
    "bornhuetter_ferguson": Projector.by_exposure,
    "cape_cod": Projector.by_exposure,
    "benktander": Projector.by_exposure,
    "expected_loss": Projector.expected_loss,
}
