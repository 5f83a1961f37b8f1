"""A table whose columns of text are written when they are first wanted.

Wording the caveats of a book of messy triangles takes several times as long as fitting it, and
many callers want only the figures. A column of objects must hold real strings, and an extension
array would change the column's type. So the frame as a whole waits, as a module does under
`importlib.util.LazyLoader`: any use but taking columns of figures turns it into a plain DataFrame.
"""

from __future__ import annotations

from collections.abc import Callable
from threading import RLock
from typing import Any

import pandas as pd

_COMPLETING = RLock()


def lazy_table(
    figures: pd.DataFrame, completed: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """Return a frame of ``figures``, to which ``completed`` adds the rest when that is needed."""
    table = object.__new__(_Waiting)
    _state(table)["_pending"] = figures, completed
    return table


class _AsDataFrame(type):
    """Lets ``type(table)`` stand for DataFrame, as ``pandas.testing.assert_frame_equal`` needs."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, pd.DataFrame)

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        return pd.DataFrame(*arguments, **options)


class _Waiting(pd.DataFrame, metaclass=_AsDataFrame):  # type: ignore[misc]
    def __getitem__(self, key: Any) -> Any:
        if (pending := _state(self).get("_pending")) is not None:
            names, figures = key if type(key) is list else [key], pending[0]
            if names and all(isinstance(name, str) and name in figures for name in names):
                return figures[key]
        return _complete(self)[key]

    def __getattribute__(self, name: str) -> Any:
        return getattr(_complete(self), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_complete(self), name, value)


def _state(table: pd.DataFrame) -> dict[str, Any]:
    return object.__getattribute__(table, "__dict__")  # type: ignore[no-any-return]


def _complete(table: pd.DataFrame) -> pd.DataFrame:
    """Make the table a plain DataFrame, in place. If that is interrupted, it can be done again."""
    with _COMPLETING:
        if (pending := _state(table).get("_pending")) is not None:
            figures, completed = pending
            _state(table).update(vars(completed(figures)))
            object.__setattr__(table, "__class__", pd.DataFrame)
            del _state(table)["_pending"]
    return table
