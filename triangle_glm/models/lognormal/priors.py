"""Reading ``prior=``: normal priors by term or coefficient name, vague on the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, listing

_LIMIT = 1e100
_EXAMPLE = "prior={'row': (0.3, 0.05)}"


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior on the ``informed`` coefficients; mean and covariance are zero on the rest.

    The covariance may be singular: a variance of zero fixes a coefficient.
    """

    mean: FloatArray
    covariance: FloatArray
    informed: BoolArray


def parse_prior(prior: Any, names: Sequence[str], terms: Mapping[str, IntArray]) -> Prior:
    """Lay the user's priors over the coefficients.

    A key is a term, a coefficient or a tuple of them. Its value is ``(mean, variance)``: each one
    number for all, or one for each coefficient, and the variance may be a full matrix. A prior on
    one coefficient overrides independent priors on its term. An infinite variance is vague.
    """
    prior = {} if prior is None else prior
    if not isinstance(prior, Mapping):
        raise DataError(
            f"prior= must map terms or coefficients to a mean and a variance, as in {_EXAMPLE}."
        )
    size = len(names)
    mean, covariance, given = np.zeros(size), np.zeros((size, size)), np.zeros(size, dtype=int)
    entries = [(key, _columns(key, names, terms), value) for key, value in prior.items()]
    for key, columns, value in sorted(entries, key=lambda entry: -len(entry[1])):
        correlated = np.count_nonzero(covariance[columns]) > np.count_nonzero(
            covariance[columns, columns]
        )
        overrides = len(columns) == 1 and given[columns[0]] > 1 and not correlated
        if len(set(columns)) < len(columns) or (given[columns].any() and not overrides):
            raise DataError(
                f"prior= for {key!r} covers a coefficient that already has a prior. Name each once."
            )
        labels = [names[column] for column in columns]
        mean[columns], covariance[np.ix_(columns, columns)] = _moments(key, value, labels)
        given[columns] = len(columns)
    informed = (given > 0) & np.isfinite(np.diag(covariance))
    return Prior(mean * informed, np.where(np.outer(informed, informed), covariance, 0.0), informed)


def _columns(key: Any, names: Sequence[str], terms: Mapping[str, IntArray]) -> IntArray:
    if isinstance(key, tuple) and key:
        return np.concatenate([_columns(part, names, terms) for part in key])
    known = {name: np.array([column]) for column, name in enumerate(names)} | dict(terms)
    for name, columns in known.items():
        if "".join(name.split()) == "".join(str(key).split()) and len(columns):
            return columns
    close = get_close_matches(str(key)[:200], list(known), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise DataError(
        f"prior= names {key!r}, which is not in the model.{hint} The terms are {listing(terms)}, "
        f"and the coefficients are {listing(names)}. A factor's first level is zero by definition "
        "and takes no prior."
    )


def _moments(key: Any, value: Any, labels: list[str]) -> tuple[FloatArray, FloatArray]:
    def refuse(problem: str) -> DataError:
        return DataError(f"prior= for {key!r} {problem}.")

    size = len(labels)
    try:
        if isinstance(value, str | bytes | Mapping | set):
            raise TypeError
        mean, variance = (np.array(_in_order(part, labels), dtype=float) for part in value)
    except KeyError:
        raise refuse(f"must be labelled {listing(labels)}, or be plain lists") from None
    except (TypeError, ValueError, OverflowError):
        raise refuse(f"must be a mean and a variance, as in {_EXAMPLE}") from None
    if mean.shape not in ((), (size,)) or variance.shape not in ((), (size,), (size, size)):
        raise refuse(
            f"covers {size} coefficient(s): {listing(labels)}. Give one mean or {size}, and one "
            f"variance, {size}, or a {size} by {size} covariance matrix"
        )
    if not (np.abs(mean) < _LIMIT).all():
        raise refuse("has a mean that is not finite. Give it on the log scale")
    if variance.ndim < 2:
        if not (variance >= 0).all():
            raise refuse("has a negative or missing variance. Give zero or more")
        return mean, np.diag(np.broadcast_to(np.where(variance < _LIMIT, variance, np.inf), size))
    if not _is_covariance(variance):
        raise refuse("needs a finite, symmetric and positive semi-definite covariance matrix")
    return mean, (variance + variance.T) / 2


def _in_order(part: Any, labels: list[str]) -> Any:
    """Match labelled means and variances by coefficient name."""
    if isinstance(part, Mapping):
        part = pd.Series(part)
    if not isinstance(part, pd.Series | pd.DataFrame) or isinstance(part.index, pd.RangeIndex):
        return part
    return part.loc[labels] if part.ndim == 1 else part.loc[labels, labels]


def _is_covariance(matrix: FloatArray) -> bool:
    if not (np.abs(matrix) < _LIMIT).all() or (np.diag(matrix) < 0).any():
        return False
    errors = np.sqrt(np.diag(matrix))
    if (np.abs(matrix) > (1 + 1e-8) * np.outer(errors, errors)).any():
        return False
    units = np.where(errors > 0, errors, 1.0)
    scaled = matrix / np.outer(units, units)
    return np.allclose(scaled, scaled.T, atol=1e-8) and np.linalg.eigvalsh(scaled)[0] > -1e-8
