"""Stand-ins for the members of statsmodels' classes that would be wrong for a triangle."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from triangle_glm.errors import ModelError, listing


class UnavailableError(ModelError, AttributeError):
    """A refused attribute. Being an AttributeError too, it lets ``hasattr`` and inspectors pass."""


class RefusedAttribute:
    """An inherited attribute that raises an error, which says why and what to use."""

    def __init__(self, advice: str) -> None:
        self.__doc__ = f"Not available. {advice}"
        self.advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise UnavailableError(f"{self.name} is not available. {self.advice}")


class RefusedMethod(RefusedAttribute):
    """An inherited method that raises such an error when it is called."""

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        def refuse(*args: object, **options: object) -> NoReturn:
            raise ModelError(f"{self.name}() is not available. {self.advice}")

        refuse.__doc__ = self.__doc__
        return refuse


def refuse_arguments(
    stock: Callable[..., Any], placed: tuple[object, ...], named: Iterable[str], advice: str
) -> None:
    """Refuse the arguments that belong to statsmodels' version of a method which we replace."""
    known = list(inspect.signature(stock).parameters)[1:]
    if given := [*known[: len(placed)], *(name for name in named if name in known)]:
        keywords = listing(f"{name}=" for name in given)
        raise ModelError(f"{stock.__name__}() does not take statsmodels' {keywords}. {advice}")
