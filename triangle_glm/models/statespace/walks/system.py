"""A model's effects as statsmodels' matrices, with one origin for each time step.

The state holds the diffuse coefficients, then those with a prior, then the walks' current values.
For dynamic rows that is about one element for each age, half of what diagonals as time steps need.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.lognormal.priors import Prior
from triangle_glm.models.statespace.walks.effects import EffectMap
from triangle_glm.models.statespace.walks.regression import OBSERVATION


def coefficient_order(prior: Prior, diffuse: BoolArray) -> IntArray:
    """Return the coefficients in the state; one that nothing informs is left out."""
    return np.concatenate([np.flatnonzero(diffuse), np.flatnonzero(prior.informed)])


def innovations(effect_map: EffectMap) -> dict[str, FloatArray]:
    """Return what each walk's new steps add to the slots, as slots by steps by time."""
    found = {}
    for name, root in effect_map.walks.items():
        slots, (count, size) = effect_map.slots, effect_map.slots[1:].shape
        change = (root[slots[1:].ravel()] - root[slots[:-1, effect_map.parents].ravel()]).tocoo()
        time, slot = np.divmod(change.row, size)
        pairs, pair = np.unique(time * root.shape[1] + change.col, return_inverse=True)
        step = pair - np.searchsorted(pairs, time * root.shape[1])
        found[name] = np.zeros((size, step.max(initial=-1) + 1, count))
        found[name][slot, step, time] = change.data
    return found


@dataclass(frozen=True, eq=False)
class Layout:
    """The parts of the system that do not depend on the variances."""

    design: FloatArray
    transition: FloatArray
    first: dict[str, FloatArray]
    later: dict[str, FloatArray]
    prior: Prior
    diffuse: int

    @classmethod
    def of(cls, effect_map: EffectMap, prior: Prior, diffuse: BoolArray) -> Layout:
        """Lay out all but the effects' last origin, which only receives the last transition."""
        order, steps = coefficient_order(prior, diffuse), len(effect_map.slots) - 1
        ages, size = effect_map.design.shape[0] // (steps + 1), len(effect_map.parents)
        fixed = effect_map.design @ effect_map.fixed[:, order]
        design = np.zeros((ages, len(order) + size, steps), order="F")
        for t in range(steps):
            cells = slice(t * ages, (t + 1) * ages)
            design[:, : len(order), t] = fixed[cells].toarray()
            design[:, len(order) :, t] = effect_map.design[cells].toarray()[:, effect_map.slots[t]]
        roots = {name: root[effect_map.slots[0]] for name, root in effect_map.walks.items()}
        return cls(
            design,
            block_diag(np.eye(len(order)), np.eye(size)[effect_map.parents]),
            {name: (root @ root.T).toarray() for name, root in roots.items()},
            innovations(effect_map),
            prior,
            int(diffuse.sum()),
        )

    def system(self, variances: Mapping[str, Any], shocks: int) -> dict[str, Any]:
        """Return the matrices by statsmodels' names. Variances may be complex, for derivatives."""
        ages, states, steps = self.design.shape
        informed, kind = self.prior.informed, np.result_type(float, *variances.values())
        walking = self.diffuse + int(informed.sum())
        # A singular state_cov breaks the simulation smoother, so the variances scale the selection.
        selection, used = np.zeros((states, shocks, steps), kind, order="F"), 0
        first = np.zeros((states - walking, states - walking), kind)
        for name, change in self.later.items():
            selection[walking:, used : used + change.shape[1]] = np.sqrt(variances[name]) * change
            used += change.shape[1]
            first += variances[name] * self.first[name]
        start = Initialization(states)
        if self.diffuse:
            start.set((0, self.diffuse), "diffuse")
        if states > self.diffuse:
            mean = np.concatenate([self.prior.mean[informed], np.zeros(len(first))])
            covariance = block_diag(self.prior.covariance[np.ix_(informed, informed)], first)
            start.set((self.diffuse, states), "known", constant=mean, stationary_cov=covariance)
        return {
            "design": self.design,
            "obs_cov": variances[OBSERVATION] * np.eye(ages),
            "transition": self.transition,
            "selection": selection,
            "state_cov": np.eye(shocks),
            "initialization": start,
        }


def effects_from(states: FloatArray, effect_map: EffectMap, order: IntArray) -> FloatArray:
    """Return the effects, given the smoothed states with time on the last axis."""
    walking = np.zeros(effect_map.fixed.shape[0])
    walking[effect_map.slots] = states[len(order) :].T
    return effect_map.fixed[:, order] @ states[: len(order), -1] + walking
