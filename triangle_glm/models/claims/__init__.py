"""Reserves from individual claims: reported, unreported and unexpired (Neuhaus 2014).

In reading order:

- `model`: `ClaimsModel`, its options and its results.
- `development`: the moments of one claim by delay and lag, and their estimation.
- `projection`: the future payments of cohorts, their errors, simulation and one-year view.
- `counts`: the numbers of unreported claims, and of those from unexpired risk.
- `severity`: distributions of a claim's size, and excess-of-loss recoveries.
- `markov`: benefits that follow a claimant's state, whose values can be a model's ``estimates``.
"""

from triangle_glm.models.claims.markov import MarkovModel
from triangle_glm.models.claims.model import ClaimsModel

__all__ = ["ClaimsModel", "MarkovModel"]
