"""Development patterns and selected factors that ``--pattern`` and ``--factors`` find in a file."""

from __future__ import annotations

import csv
import json
import os
import re
from itertools import pairwise
from typing import Any

import triangle_glm as tg
from triangle_glm.cli.arguments import literal
from triangle_glm.errors import DataError

_LARGEST = 1_000_000
# The first that fits names a column, so that a "cumulative factor" is no age-to-age factor.
_HEADINGS = {
    "developed": r"developed",
    "cdf": r"cdf|\bcum.*(factor|ldf)|to.ult",
    "factors": r"factor|ldf|link ratio|age.to.age",
    "age": r"\b(age|month|step)s?\b",
    "grain": r"grain",
}
_KINDS = ("developed", "cdf", "factors")
# Shares that end this many times above or below the whole are in the wrong unit.
_FAR = 10
_FORM = "Give it two columns, headed age and one of factor, cdf or developed, or write it as JSON."


def resolved(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with the names of files replaced by what the files hold."""
    options = dict(options)
    if _names_file(path := options.get("pattern")):
        options["pattern"] = _pattern(_read(path), path)
    if _names_file(path := options.get("factors")):
        held = _read(path)
        if set(held) == {"factors"} and isinstance(held["factors"], dict):
            # With no grain, these are selections for the triangle's own ages, and may be a few.
            options["factors"] = held["factors"]
            if "tail" in options["factors"]:
                if "tail" in options:
                    raise DataError(f"{path} has a tail already. Leave out --tail.")
                options["tail"] = options["factors"].pop("tail")
        else:
            options["factors"] = _pattern(held, path)
    return options


def _names_file(value: Any) -> bool:
    """No pattern that has a name, such as ``chain_ladder``, has a dot or a slash in it."""
    return isinstance(value, str) and bool(re.fullmatch(r"[^\[{].*[./\\].*", value))


def _read(path: Any) -> dict[str, Any]:
    """Return a file's contents in the terms of `Pattern.from_dict`."""
    try:
        with open(os.path.expanduser(path), encoding="utf-8-sig", errors="replace") as stream:
            text = stream.read(_LARGEST + 1)
    except OSError as error:
        raise DataError(f"The pattern {path} cannot be read: {error.strerror}.") from error
    if len(text) > _LARGEST:
        raise DataError(f"{path} is too large for a pattern: the limit is 1 MB.")
    try:
        return dict(json.loads(text)) if text.lstrip().startswith("{") else _table(text, path)
    except (json.JSONDecodeError, RecursionError, csv.Error) as error:
        raise DataError(f"The pattern {path} cannot be read: {error}. {_FORM}") from error


def _table(text: str, path: str) -> dict[str, Any]:
    lines = [line for line in text.splitlines() if line.strip(" ,;\t")] or [""]
    header, *rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))
    names = list(map(_role, header))
    kind = next((name for name in names if name in _KINDS), None)
    if "age" not in names or kind is None or not rows:
        raise DataError(f"{path} is not laid out as a pattern. {_FORM}")
    in_hundredths = "%" in header[names.index(kind)]
    values: dict[Any, float] = {}
    grains = set()
    for row in rows:
        cells = {name: cell.strip() for name, cell in reversed([*zip(names, row, strict=False)])}
        age, written = literal(cells.get("age", "").lower()), cells.get(kind, "")
        # No factor is in the thousands, so a comma in one is its decimal mark.
        value = literal(written.removesuffix("%").replace(",", "."))
        if len(row) > len(names) or type(value) not in (int, float) or age in [*values, ""]:
            raise DataError(
                f"In {path}, the row {', '.join(row)!r} must have an age of its own and a plain "
                "number, such as 1.25."
            )
        value /= 100 if in_hundredths or written.endswith("%") else 1
        values[age if isinstance(age, int | float) else str(age)] = value
        grains |= {cells.get("grain", "")} - {""}
    grain = {"grain": "".join(grains)} if grains else {}
    if kind != "developed":
        return {kind: values, **grain}
    if not 1 / _FAR < (most := max(values.values())) < _FAR:
        raise DataError(
            f"In {path}, the share developed reaches {100 * most:g}%. Write fractions under the "
            "heading 'developed', or per cent under '% developed'."
        )
    return {"ages": list(values), "developed": list(values.values()), **grain}


def _role(heading: str) -> str:
    """Return what a column holds, from headings such as "Age (months)" and "Selected LDF"."""
    found = (role for role, words in _HEADINGS.items() if re.search(words, heading.lower()))
    return next(found, "")


def _pattern(held: dict[str, Any], path: Any) -> Any:
    pattern = tg.Pattern.from_dict(held)
    if "grain" not in held and any(b - a == 1 for a, b in pairwise(pattern.ages)):
        raise DataError(
            f"The ages in {path} go up by 1, and a pattern's ages are in months. Write them as 12, "
            "24, 36, or if they are months, add the grain of the origins: Y, H, Q or M."
        )
    return pattern
