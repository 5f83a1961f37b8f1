"""The model of paid and incurred together: its options, its state-space form and its fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, TriangleError, listing, warn
from triangle_glm.models.joint import caveats
from triangle_glm.models.joint.equation import Posterior
from triangle_glm.models.joint.history import History
from triangle_glm.models.joint.learning import learn
from triangle_glm.models.joint.prior import Prior
from triangle_glm.models.joint.results import KalmanPaidIncurredResults
from triangle_glm.models.joint.system import STATES, system
from triangle_glm.models.joint.years import yearly
from triangle_glm.models.statespace.base import StateSpaceModel
from triangle_glm.models.weights import cells_to_fit, check_exposure
from triangle_glm.triangles.segment import Segment, measure

# Yearly origins and ages; time grows with the cube of their product.
MOST_YEARS = 60
# What is learnt from each segment, and the change to the prior that makes it certain.
_PARAMETERS = {"noise": ("spread", 0.0), "departure": ("chance", 1.0), "drift": ("chance", 1.0)}
_DECIMALS = 3


@with_options
class KalmanPaidIncurred(StateSpaceModel):
    """Paid and incurred amounts forecast together, by developing the case reserves.

    Each year an origin's incurred amount moves in proportion to its case reserve, and then a share
    of what is outstanding is paid. Both have a prior learnt from US insurers, which the segment's
    own history adjusts, or overrules with a warning. ``reserve()`` is the future payments and
    ``reserve(basis="incurred")`` the future change in incurred. Take quantiles from ``bootstrap()``.

    The segment's incurred amounts are paid plus case reserves, without bulk reserves or IBNR. An
    exposure, in any unit, sharpens the youngest origins. Quarters and months are added up to years,
    and the forecast is shared out again.

    Notes
    -----
    As an ``MLEModel`` it steps by origin year. A row of ``endog`` holds the responses of the
    reporting equation at each step, and then those of the settlement equation.

    Examples
    --------
    >>> import numpy as np
    >>> import triangle_glm as tg
    >>> nan = np.nan
    >>> paid = [[30, 62, 80, 90], [34, 66, 87, nan], [31, 68, nan, nan], [36, nan, nan, nan]]
    >>> case = [[45, 28, 14, 5], [48, 31, 13, nan], [52, 30, nan, nan], [50, nan, nan, nan]]
    >>> paid, case = (tg.Triangle(amounts, cumulative=True) for amounts in (paid, case))
    >>> fit = tg.KalmanPaidIncurred(tg.Segment(paid, paid + case)).fit()
    >>> round(fit.reserve().total, -1), round(fit.reserve(basis="incurred").total, -1)
    (100.0, 30.0)
    """

    needs_segment = True

    segment: Segment
    prior: Mapping[str, float] | None = option(
        None,
        kind="plain",
        label="Prior",
        doc="""Numbers by name, to replace the default constants. Give those that `learn_prior` returns,
        or a few such as ``{"settlement_level": 0.3}``. The manual lists them.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._prior, self._history = Prior.of(self.prior), _history(self.segment)
        self._observations = self._history.observations()
        origins, ages = self._history.grid.shape
        endog = np.full((origins, 2, ages - 1), np.nan)
        for equation, data in enumerate(self._observations):
            endog[data.steps.origin, equation, data.steps.step] = data.response
        self._observe(endog.reshape(origins, -1), states=6 * (ages - 1), shocks=2 * ages)

    @staticmethod
    def learn_prior(segments: Any, *, prior: Any = None) -> dict[str, float]:
        """Return the constants that suit a portfolio, as a plain mapping for ``prior=``.

        They maximise the likelihood of the segments' known amounts, leaning on the starting prior
        where the portfolio is small. To back-test them, cut the segments back first.

        Parameters
        ----------
        segments : Portfolio, or a mapping or list of Segments
            Of any sizes and grains. Those that cannot be fitted are left out, with a warning.
        prior : mapping, optional
            Changes to the default prior from which to start.

        Examples
        --------
        >>> import numpy as np
        >>> import triangle_glm as tg
        >>> nan = np.nan
        >>> paid = tg.Triangle([[10, 25, 40], [12, 28, nan], [11, nan, nan]], cumulative=True)
        >>> case = tg.Triangle([[70, 62, 50], [75, 66, nan], [72, nan, nan]], cumulative=True)
        >>> book = [tg.Segment(paid, paid + case * size) for size in (0.8, 1.0, 1.2)]
        >>> round(tg.KalmanPaidIncurred.learn_prior(book)["settlement_level"], 1)
        0.2
        """
        if not isinstance(segments, Iterable) or isinstance(segments, str):
            raise DataError(
                f"learn_prior needs a Portfolio or a list of Segments, not a {type(segments).__name__}."
            )
        start, histories, failures = Prior.of(prior), [], {}
        named = segments.items() if isinstance(segments, Mapping) else enumerate(segments)
        for name, segment in named:
            try:
                histories.append(_teaching_history(segment))
            except TriangleError as error:
                failures[name] = error
        first = "".join(f" The first, {name}: {error}" for name, error in [*failures.items()][:1])
        if not histories:
            raise DataError(f"There is no segment from which to learn a prior.{first}")
        if failures:
            warn(f"The prior is learnt without the segments {listing(failures)}.{first}")
        learnt = learn(histories, start).as_mapping()
        return {name: round(value, _DECIMALS) for name, value in learnt.items()}

    @property
    def param_names(self) -> list[str]:
        return [f"{equation}_{name}" for equation in Prior._fields for name in _PARAMETERS]

    @property
    def start_params(self) -> FloatArray:
        return np.array([getattr(own, name) for own in self._prior for name in _PARAMETERS])

    @property
    def state_names(self) -> list[str]:
        steps = self._history.grid.step_labels()
        return [f"{x}_{name}[{step}]" for x in Prior._fields for name in STATES for step in steps]

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """The two equations are independent, so their systems stand side by side."""
        pairs = zip(self._prior, np.reshape(params, (2, -1)), strict=True)
        both = [system(self._history, constants, values, steps) for constants, values in pairs]
        variances = np.vstack([one.variances for one in both])
        start = block_diag(*(one.start for one in both))
        constant = ("design", "transition", "selection", "state_cov")
        return {name: block_diag(*(getattr(one, name) for one in both)) for name in constant} | {
            "obs_intercept": np.vstack([one.means for one in both]),
            "obs_cov": np.eye(len(variances))[:, :, None] * variances,
            "initialization": Initialization(self.k_states, "known", stationary_cov=start),
        }

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        changes = {name: _PARAMETERS[name.partition("_")[2]] for name in fixed}
        certain = {f"{name}_{suffix}": value for name, (suffix, value) in changes.items()}
        return {"prior": dict(self.options["prior"] or {}) | dict(fixed) | certain}

    def estimate(self) -> KalmanPaidIncurredResults:
        check_exposure(self.triangle)
        history, pairs = self._history, zip(self._observations, self._prior, strict=True)
        posteriors = tuple(Posterior(data, constants, history.grid) for data, constants in pairs)
        caveats.review(self.inputs, history, posteriors)
        return KalmanPaidIncurredResults(self, history, posteriors)


def _history(segment: Segment) -> History:
    pair = segment.paid, measure(segment, "incurred", "KalmanPaidIncurred")
    for triangle in pair:
        cells_to_fit(triangle)
    paid, incurred = (yearly(triangle.arrays) for triangle in pair)
    if max(paid.grid.shape) > MOST_YEARS:
        raise ModelError(
            f"The segment covers {paid.grid.shape[0]:,} origin years and {paid.grid.shape[1]:,} "
            f"years of development, and this model's limit is {MOST_YEARS} of each. If its periods "
            "are quarters or months, say so with grain=; otherwise leave out the oldest."
        )
    return History.of(paid, incurred)


def _teaching_history(segment: object) -> History:
    if not isinstance(segment, Segment):
        raise DataError(
            f"It is a {type(segment).__name__}, and not a Segment of paid and incurred."
        )
    history = _history(segment)
    if not len(history.observations()[0].response):
        raise DataError("No origin with claims has paid and incurred amounts a year apart.")
    if problem := caveats.unreal_case_reserves(segment):
        raise DataError(problem)
    return history
