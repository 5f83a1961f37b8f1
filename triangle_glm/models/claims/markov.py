"""Benefits that follow a claimant's state in a Markov chain in continuous time.

A claimant moves from state ``i`` to ``k`` with the intensity ``q[i, k]``, is paid ``A[i, k]`` on
doing so, and ``b[i]`` a year while in ``i`` (Neuhaus 2014, 6.5; Hesselager 1994). With the force of
interest ``f``, and the sum at risk ``R[i, k] = A[i, k] + V[k] - V[i]``, the mean ``V`` of the present
value solves Thiele's equation, and its variance ``S`` Hattendorff's:

    V'[i] = f V[i] - b[i] - sum(q[i, k] * R[i, k])
    S'[i] = 2 f S[i] - sum(q[i, k] * (R[i, k]**2 + S[k] - S[i]))

Both are zero at the horizon, and are integrated back from there. With no horizon the rates are
constant and the derivatives zero, which leaves two linear systems. Cash flows come from Kolmogorov's
forward equations for the transition probabilities.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._linalg import as_floats
from triangle_glm._options import checked_number
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, listing

Rate = float | Callable[[float], float]

_MAX_STATES = 200
_MAX_YEARS = 200
# The solver must not step over a benefit that lasts only a short while.
_LONGEST_STEP = 1 / 12


class MarkovModel:
    """Expected future payments by the claimant's state (Neuhaus 2014, 6.5; Hesselager 1994).

    Time is the claim's duration in years. Each intensity and benefit is a number, or a function of
    the duration. The results can be the ``estimates`` of a `ClaimsModel`.

    Parameters
    ----------
    intensities : mapping
        From ``(state, next state)`` to the annual rate of that transition.
    annuities : mapping, optional
        From a state to the amount a year that is paid, continuously, while in it.
    lump_sums : mapping, optional
        From ``(state, next state)`` to the amount paid on that transition.
    horizon : float, optional
        The duration at which benefits end. It is needed if anything is a function.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> model = tg.MarkovModel(
    ...     {("sick", "well"): 0.4, ("sick", "dead"): 0.1},
    ...     annuities={"sick": 20_000},
    ...     lump_sums={("sick", "dead"): 50_000},
    ... )
    >>> model.by_state()["reserve"].round().to_dict()
    {'sick': 50000.0, 'well': 0.0, 'dead': 0.0}
    """

    def __init__(
        self,
        intensities: Mapping[tuple[Hashable, Hashable], Rate],
        *,
        annuities: Mapping[Hashable, Rate] | None = None,
        lump_sums: Mapping[tuple[Hashable, Hashable], Rate] | None = None,
        horizon: float | None = None,
    ) -> None:
        given = {"intensities": intensities, "annuities": annuities, "lump_sums": lump_sums}
        self._rates: dict[str, dict[Any, Rate]] = {}
        for name, rates in given.items():
            if rates is not None and not isinstance(rates, Mapping | pd.Series):
                raise DataError(
                    f"{name} must be a mapping, such as a dict, not a {type(rates).__name__}."
                )
            self._rates[name] = {} if rates is None else dict(rates.items())
        moves = self._rates["intensities"]
        if not moves or any(not isinstance(k, tuple) or len(k) != 2 or k[0] == k[1] for k in moves):
            raise DataError("intensities must map pairs of different states, (from, to), to rates.")
        self._states = list(dict.fromkeys(state for move in moves for state in move))
        if len(self._states) > _MAX_STATES:
            raise DataError(f"There are {len(self._states)} states; the limit is {_MAX_STATES}.")
        for name, known in (("annuities", self._states), ("lump_sums", list(moves))):
            if unknown := [key for key in self._rates[name] if key not in known]:
                raise DataError(
                    f"{name}= names {listing(map(repr, unknown))}, which the intensities lack. Use "
                    f"{listing(map(repr, known))}."
                )
        if horizon is not None:
            checked_number(
                "horizon", horizon, f"a number of years up to {_MAX_YEARS}", 1e-9, _MAX_YEARS
            )
        self._varies = any(callable(x) for rates in self._rates.values() for x in rates.values())
        if self._varies and horizon is None:
            raise DataError("Rates that change with the duration need its end: give horizon=.")
        self._horizon, self._first = horizon, self._evaluate(0.0)
        self._index = pd.Index(self._states, name="state", tupleize_cols=False)

    def _evaluate(self, time: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Check the intensities, the annuities and the lump sums at a duration, and lay them out."""
        size, place = len(self._states), self._states.index
        arrays = np.zeros((size, size)), np.zeros(size), np.zeros((size, size))
        for array, (name, rates) in zip(arrays, self._rates.items(), strict=True):
            for key, rate in rates.items():
                value = np.asarray(rate(time)).tolist() if callable(rate) else rate
                least, sign = (0, " of zero or more") if name == "intensities" else (-1e50, "")
                meaning = f"a finite number{sign} at duration {time:g}"
                value = checked_number(f"{name}[{key!r}]", value, meaning, least, 1e50)
                array[place(key) if array.ndim == 1 else tuple(map(place, key))] = value
        return arrays

    def _at(self, time: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the intensities, the annuities and the lump sums at a duration."""
        return self._evaluate(time) if self._varies else self._first

    def _moments(self, durations: FloatArray, discount: float) -> FloatArray:
        """Return the mean and the variance of the present value, by state and duration."""
        checked_number("discount", discount, "an annual rate: write 3% as 0.03", -1, 1, strict=True)
        force, size = float(np.log1p(discount)), len(self._states)
        if self._horizon is None:
            return np.repeat(self._for_ever(force)[:, :, None], len(durations), axis=2)

        def slope(time: float, moments: FloatArray) -> FloatArray:
            (moves, annuity, lump), (mean, variance) = self._at(time), moments.reshape(2, size)
            at_risk = lump + mean - mean[:, None]
            spread = (moves * (at_risk**2 + variance - variance[:, None])).sum(axis=1)
            earned = force * mean - annuity - (moves * at_risk).sum(axis=1)
            return np.append(earned, 2 * force * variance - spread)

        solution = self._solve(
            slope, self._horizon, 0.0, np.zeros(2 * size), np.repeat([1, 2], size)
        )
        moments = solution(np.minimum(durations, self._horizon)) * (durations < self._horizon)
        return np.reshape(moments, (2, size, len(durations)))

    def _solve(
        self,
        slope: Callable[[float, FloatArray], FloatArray],
        start: float,
        end: float,
        first: FloatArray,
        powers: IntArray,
    ) -> Callable[[FloatArray], FloatArray]:
        """Integrate from the values ``first``, whose units are these ``powers`` of money."""
        from scipy.integrate import solve_ivp

        # A typical benefit, so that the accuracy does not depend on the currency.
        times = np.linspace(0, self._horizon or 0, 50)
        scale = max(float(np.abs(x).max()) for time in times for x in self._at(time)[1:]) or 1.0
        solution = solve_ivp(
            slope,
            (start, end),
            first,
            "LSODA",
            dense_output=True,
            rtol=1e-11,
            atol=1e-12 * scale**powers,
            max_step=_LONGEST_STEP if self._varies else np.inf,
        )
        if not solution.success or not np.isfinite(solution.y).all():
            raise ModelError("The equations could not be solved. Check for very large intensities.")
        return solution.sol

    def _for_ever(self, force: float) -> FloatArray:
        """Return the mean and the variance by state, with constant rates and no horizon."""
        moves, annuity, lump = self._first
        # Only the states from which a payment can be reached have equations to solve.
        live = (annuity != 0) | (moves * lump != 0).any(axis=1)
        for _ in self._states:
            live = live | (moves[:, live] > 0).any(axis=1)
        decay = (np.diag(moves.sum(axis=1)) - moves)[np.ix_(live, live)]
        moments, unit = np.zeros((2, len(live))), np.eye(len(decay))
        if live.any():
            if np.linalg.eigvals(decay).real.min() + min(force, 2 * force) <= 1e-12 * decay.max():
                raise ModelError(
                    "The benefits can go on for ever, so they have no finite value. Give a "
                    "horizon=, a way out of the paying states, or a positive discount=."
                )
            paid = annuity + (moves * lump).sum(axis=1)
            moments[0, live] = np.linalg.solve(decay + force * unit, paid[live])
            squares = (moves * (lump + moments[0] - moments[0][:, None]) ** 2).sum(axis=1)
            moments[1, live] = np.linalg.solve(decay + 2 * force * unit, squares[live])
        return moments

    def by_state(self, *, duration: float = 0.0, discount: float = 0.0) -> pd.DataFrame:
        """Return the expected future payments, ``reserve``, and their standard deviation, ``se``.

        Parameters
        ----------
        duration : float, default 0
            Years since the claim began.
        discount : float, default 0
            The annual rate of discount.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> model = tg.MarkovModel({("sick", "well"): 0.5}, annuities={"sick": 100})
        >>> model.by_state().loc["sick"].tolist()
        [200.0, 200.0]
        """
        mean, variance = self._moments(_durations(duration, 1), discount)[:, :, 0]
        columns = {"reserve": mean, "se": np.sqrt(np.maximum(variance, 0.0))}
        return pd.DataFrame(columns, index=self._index)

    def estimates(
        self,
        states: pd.Series | Mapping[Any, Hashable],
        *,
        duration: float | pd.Series | Mapping[Any, float] | Sequence[float] = 0.0,
        discount: float = 0.0,
    ) -> pd.Series:
        """Return the expected future payments of each claim.

        Parameters
        ----------
        states : Series or mapping
            Each claim's present state.
        duration : float, Series, mapping or sequence
            Years since each claim began.
        discount : float, default 0
            As in `by_state`. Leave it at 0 for a `ClaimsModel`, which discounts its own reserve.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> model = tg.MarkovModel({("sick", "well"): 0.5}, annuities={"sick": 100}, horizon=5)
        >>> model.estimates({"A": "sick", "B": "sick"}, duration=[0, 4]).round().to_dict()
        {'A': 184.0, 'B': 79.0}
        """
        states = pd.Series(states, dtype=object)
        places = self._index.get_indexer(states)
        if (places < 0).any():
            raise DataError(
                f"Claim {states.index[places.argmin()]} is in the state "
                f"{states.iloc[places.argmin()]!r}. Use one of {listing(map(repr, self._states))}."
            )
        if isinstance(duration, Mapping | pd.Series):
            duration = pd.Series(duration).reindex(states.index)
        times, which = np.unique(_durations(duration, len(states)), return_inverse=True)
        mean = self._moments(np.append(times, 0.0), discount)[0]
        return pd.Series(mean[places, which], index=states.index, name="estimate")

    def cash_flows(self, years: int, *, duration: float = 0.0) -> pd.DataFrame:
        """Return the expected payments in each of the next years, with a column for each state now.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> model = tg.MarkovModel({("sick", "well"): 0.5}, annuities={"sick": 100})
        >>> model.cash_flows(3)["sick"].round().tolist()
        [79.0, 48.0, 29.0]
        """
        checked_number(
            "years", years, f"a whole number from 1 to {_MAX_YEARS}", 1, _MAX_YEARS, whole=True
        )
        start, size = float(_durations(duration, 1)[0]), len(self._states)
        times = np.minimum(start + np.arange(years + 1.0), max(self._horizon or np.inf, start))

        def slope(time: float, values: FloatArray) -> FloatArray:
            (moves, annuity, lump), chances = self._at(time), values[size:].reshape(size, size)
            moved = chances @ moves - chances * moves.sum(axis=1)
            return np.append(chances @ (annuity + (moves * lump).sum(axis=1)), moved)

        paid: FloatArray = np.zeros((size, len(times)))
        if times[-1] > start:
            first = np.append(np.zeros(size), np.eye(size))
            powers = np.repeat([1, 0], [size, size**2])
            paid = self._solve(slope, start, times[-1], first, powers)(times)[:size]
        index = pd.RangeIndex(1, years + 1, name="year")
        return pd.DataFrame(np.diff(paid).T, index=index, columns=self._index)

    def __repr__(self) -> str:
        return f"<MarkovModel of the states {listing(self._states)}: call .by_state()>"


def _durations(duration: Any, count: int) -> FloatArray:
    """Check the durations of ``count`` claims."""
    times = as_floats(duration)
    if times.shape not in ((), (1,), (count,)) or not ((times >= 0) & (times < np.inf)).all():
        raise DataError("duration= must be zero or more years: one number, or one for each claim.")
    return np.broadcast_to(times, count)
