"""The methods and weights of a drafted segment.

With case reserves, half the weight goes to the Kalman model of paid and incurred, and half to the
chain ladders, or to Bornhuetter-Ferguson in the young origins. The blend forecasts better than
either half, and still moves when a link ratio is struck out. From paid amounts alone the Kalman
model has the better interval but not the better forecast, so it only lends its tail and its errors.
"""

from __future__ import annotations

import numpy as np

from triangle_glm.errors import DataError, silenced, warn
from triangle_glm.models.calibrated import JOINT, calibrated_models, has_case_reserves
from triangle_glm.models.joint.caveats import unreal_case_reserves
from triangle_glm.models.spec.values import label_json
from triangle_glm.review import keys
from triangle_glm.review.booking import book
from triangle_glm.review.methods import MethodResult, cape_cod_ratio, developed_shares
from triangle_glm.review.plan import FORMAT_VERSION, plan_of
from triangle_glm.review.writing import comment, toml
from triangle_glm.triangles.segment import Segment

# An origin whose paid amounts are less developed than this is given to Bornhuetter-Ferguson.
_MATURE = 0.7
# A method that is this many of the calibrated model's errors away from it has no weight.
_MOST_STANDARD_ERRORS = 5.0
# The part of a method's reserve up to which negative ultimates do not cost it its weight.
_NEGLIGIBLE = 0.01
# The tails of last resort.
_CURVES = ("exponential", "bondy")
START = f"format_version = {FORMAT_VERSION}\n"
_KALMAN = """\
model = "{model}"  # its intervals hold on real outcomes
dev_periods = "auto"  # runs on past the last age, until next to nothing is open
"""
LADDER = """\
model = "mack"
on = "{on}"
"""
_BLEND = """\
model = "bornhuetter_ferguson"
on = "{on}"
pattern = "{on}_cl"
prior = {prior}  # the data's own Cape Cod ratio: put the plan's in its place
"""
_JUDGEMENTS = """\
# last = 5  # average the latest five link ratios
# exclude = {exclude}  # link ratios to leave out, by origin and starting age
# factors = {factors}  # your own, by starting age
# why = "The reason, which the pack shows beside the judgement."
"""


def sketch_segment(name: str, title: str, head: str, data: Segment) -> str:
    """Follow ``head``, a segment's table of data, with those of the usual methods that it allows."""
    if data.grid.shape[1] == 1:
        raise DataError("There is one age, which shows no development. Add earlier valuations.")
    sketch = _Sketch(name, data, head)
    # A second model is tried only if the first refuses.
    tried = (sketch.add("kalman", _KALMAN.format(model=x)) for x in calibrated_models(data))
    kalman, with_case = next(filter(None, tried), None), has_case_reserves(data)
    ladders = [_paid_ladder(sketch, with_case, kalman)]
    if with_case:
        ladders.append(sketch.add("incurred_cl", LADDER.format(on="incurred")))
    elif data.incurred is not None:
        warn(f"{title}: the draft does not use incurred. {unreal_case_reserves(data)}")
    fitted = list(filter(None, ladders))
    if not (fitted or kalman):
        raise DataError(sketch.refusals["paid_cl"])
    blends = list(filter(None, (_blend(sketch, ladder) for ladder in fitted)))

    mature = data.grid.shape[0] - (young := _immature(fitted[0]) if blends else 0)
    text = sketch.text()
    text += "\n# Later entries overrule earlier ones. One that names no origins is for all."
    text += sketch.entry(_weights(fitted, kalman, slice(mature)))
    if young:
        why = f"Less than {_MATURE:.0%} developed, so the chain ladder has little to go on."
        text += sketch.entry(_weights(blends, kalman, slice(mature, None)), f"latest = {young}\n")
        text += f"why = {toml(why)}\n"
    if kalman is None:
        reason = comment("No range is given: the chain ladder's would be too narrow.")
        return f"{text}\n{reason}"
    return text + f'\n[{sketch.at}.uncertainty]\nmethod = "kalman"  # or a model\n'


class _Sketch:
    """The methods of one segment, to which one is added only once it has been seen to run."""

    def __init__(self, name: str, data: Segment, head: str) -> None:
        self.name, self.data, self.at = name, data, keys.dotted(("segments", name))
        self.head = head
        self.tables: dict[str, str] = {}
        self.fits: dict[str, MethodResult] = {}
        self.refusals: dict[str, str] = {}

    def add(self, name: str, body: str) -> MethodResult | None:
        """Add a method and return it, or else keep the reason why it cannot be fitted."""
        table = f"\n[{self.at}.methods.{name}]\n{body}"
        start = START + "earned = false\n" * self.data.grid.underwriting
        text = start + self.head + "".join(self.tables.values()) + table + self.entry({name: 1})
        try:
            with silenced():
                plan = plan_of(keys.parse(text)).segments[self.name]
                self.fits = book(plan, self.data, self.fits.values()).methods
        except keys.ReviewError as error:
            self.refusals[name] = error.cause
            return None
        self.tables[name] = table
        return self.fits[name]

    def text(self) -> str:
        """Write the data and the methods, with the Kalman model after the classical ones."""
        tables = [self.tables[name] for name in sorted(self.tables, key="kalman".__eq__)]
        refused = (name for name in self.refusals if name not in self.tables)
        reasons = ["\n" + comment(f"{x} cannot be fitted: {self.refusals[x]}") for x in refused]
        return "".join([self.head, *tables, *reasons])

    def entry(self, weights: dict[str, float], scope: str = "") -> str:
        return f"\n[[{self.at}.select]]\n{scope}weights = {toml(weights)}\n"


def _paid_ladder(
    sketch: _Sketch, with_case: bool, kalman: MethodResult | None
) -> MethodResult | None:
    """Add the paid chain ladder with the best tail that the data allow."""
    data, tails = sketch.data, []
    if with_case and (ratio := _incurred_over_paid(data)):
        tails.append(f"tail = {ratio}  # incurred over paid at the last age")
    if kalman is not None:
        tails.append('tail = "kalman"  # that method\'s development after the last age')
    tails += [f'tail = "{curve}"  # a curve through the factors' for curve in _CURVES]
    origin, age = label_json(data.grid.origins[0]), label_json(data.grid.ages[0])
    examples = _JUDGEMENTS.format(exclude=toml([[origin, age]]), factors=toml({str(age): 1.9}))
    tried = (sketch.add("paid_cl", f"{LADDER.format(on='paid')}{x}\n{examples}") for x in tails)
    return next(filter(None, tried), None)


def _incurred_over_paid(data: Segment) -> float | None:
    """Return the tail that pays off the case reserves at the last age, if both are known there."""
    assert data.incurred is not None
    last = np.array([x.arrays.cumulative[:, -1] for x in (data.paid, data.incurred)])
    paid, incurred = last[:, ~np.isnan(last).any(axis=0)].sum(axis=1)
    return max(round(float(incurred / paid), 5), 1.0) if paid > 0 else None


def _blend(sketch: _Sketch, ladder: MethodResult) -> MethodResult | None:
    """Add Bornhuetter-Ferguson on a chain ladder's pattern, if there is an exposure."""
    ratio = cape_cod_ratio(ladder)
    if ratio is None or not ratio > 0:
        return None
    body = _BLEND.format(on=ladder.measure, prior=float(f"{ratio:.3g}"))
    return sketch.add(f"{ladder.measure}_bf", body)


def _weights(
    classical: list[MethodResult], kalman: MethodResult | None, rows: slice
) -> dict[str, float]:
    """Share out the weight of some origins, with none for a method that is implausible there."""
    sound = [method for method in classical if not _implausible(method, kalman, rows)]
    if kalman is not None and not sound:
        return {"kalman": 1}
    sound = sound or classical
    joint = kalman is not None and kalman.plan.spec["model"] == JOINT
    weights = {method.name: (0.5 if joint else 1) / len(sound) for method in sound}
    return weights | ({"kalman": 0.5} if joint else {})


def _implausible(method: MethodResult, kalman: MethodResult | None, rows: slice) -> bool:
    """Tell whether a method has a negative ultimate, or is far outside the calibrated range."""
    ultimate, paid = method.ultimate[rows], method.data.paid.arrays.latest[rows]
    # Recoveries may leave an origin below zero, but are not multiplied up.
    below = np.minimum(ultimate - np.minimum(paid, 0), 0)
    if -below.sum() > _NEGLIGIBLE * np.abs(ultimate - paid).sum():
        return True
    if kalman is None:
        return False
    with silenced():
        error = kalman.reserve.se
    return bool(abs((ultimate - kalman.ultimate[rows]).sum()) > _MOST_STANDARD_ERRORS * error > 0)


def _immature(method: MethodResult) -> int:
    """Count the latest origins that are not yet mature."""
    developed = developed_shares(method)
    return 0 if developed is None else int(np.cumprod(developed[::-1] < _MATURE).sum())
