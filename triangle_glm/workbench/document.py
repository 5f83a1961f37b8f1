"""Changing keys of a review file's text, and leaving its comments and layout as they were."""

from __future__ import annotations

import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import takewhile
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Array, InlineTable, Table

from triangle_glm.errors import DataError
from triangle_glm.review.syntax import Key, dotted, item, toml

# Strings come first, since a # inside one starts no comment.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"'''
    r"""|'''.*?'{3,5}|'[^']*'|(#[^\n]*)""",
    re.DOTALL,
)


def rewritten(text: str, changes: Mapping[Key, Any]) -> str:
    """Return a text with new values at some keys.

    None removes a key, and the position after a list's last entry adds an entry.
    """
    windows = "\r\n" in text
    text = text.replace("\r\n", "\n").removesuffix("\n") + "\n"
    for key, value in changes.items():
        text = _with_value(text, key, value)
    return text.replace("\n", "\r\n") if windows else text


def _with_value(text: str, key: Key, value: Any) -> str:
    wanted = tomllib.loads(text)
    holder, name = _holder(wanted, key), key[-1]
    old = holder.get(name) if isinstance(holder, dict) else dict(enumerate(holder)).get(int(name))
    if old == value:
        return text
    if value is None:
        del holder[name]
    elif isinstance(name, int):
        holder[name : name + 1] = [value]
    else:
        holder[name] = value
    # tomlkit has misplaced values in rare layouts, so another parser has the last word.
    for candidate in _candidates(text, key, value):
        with suppress(tomllib.TOMLDecodeError):
            made = tomllib.loads(candidate)
            if made == wanted or repr(_sorted(made)) == repr(_sorted(wanted)):
                return candidate
    raise DataError(
        f"{dotted(key)} cannot be changed as the file is laid out. Change it in an editor, or give "
        "its table a heading of its own."
    )


def _candidates(text: str, key: Key, value: Any) -> Iterator[str]:
    """Make the change in its table's lines alone, since tomlkit is slow, and then in the whole."""
    table = tuple(takewhile(lambda name: isinstance(name, str), key[:-1]))
    for start, end in dict.fromkeys([_span(text, table), (0, len(text))]):
        try:
            document = tomlkit.parse(part := text[start:end])
            _put(_holder(document, key), key[-1], value)
        except (TOMLKitError, LookupError):
            continue
        for new in _with_lost_comments(part, tomlkit.dumps(document)):
            yield text[:start] + new + text[end:]


def _span(text: str, table: Key) -> tuple[int, int]:
    """Guess where the headings under a table start, and where the next other one does."""
    own = list(re.finditer(rf"(?m)^\[+{re.escape(dotted(table))}[.\]]", text))
    if not own:
        return 0, len(text)
    following = text.find("\n[", own[-1].end())
    return own[0].start(), following + 1 or len(text)


def _sorted(value: Any) -> Any:
    """Put values in a form whose repr can be compared, as == cannot be where there is a nan."""
    if isinstance(value, dict):
        return {name: _sorted(value[name]) for name in sorted(value)}
    if isinstance(value, list):
        return [_sorted(part) for part in value]
    return float(value) if type(value) is int else value


def _holder(root: Any, key: Key) -> Any:
    for name in key[:-1]:
        root = root[name]
    return root


def _put(holder: Any, name: str | int, value: Any) -> None:
    if value is None:
        del holder[name]
    elif isinstance(name, int):
        _add_entry(holder, value)
    elif name not in holder:
        _add_key(holder, name, value)
    elif isinstance(old := holder[name], Array) and name.startswith("exclude"):
        _match_items(old, value)
    elif isinstance(old, Table) and isinstance(value, dict):
        for own in dict.fromkeys([*value, *old]):
            _put(old, own, value.get(own))
    else:
        holder[name] = _item(value)


def _item(value: Any) -> Any:
    if isinstance(value, str) and "\n" in value:
        # TOML skips a line break that follows the opening quotes.
        lines = (toml(line)[1:-1] for line in value.split("\n"))
        return tomlkit.value('"""\n' + "\n".join(lines) + '"""')
    return item(value)


def _add_key(table: Any, name: str, value: Any) -> None:
    if name == "select" and not isinstance(table, InlineTable):
        table[name] = tomlkit.aot()
        for entry in value:
            _add_entry(table[name], entry)
        return
    ending = _take_ending(table)
    table[name] = _item(value)
    if ending:
        table.value.body.extend(ending)


def _add_entry(entries: Any, values: dict[str, Any]) -> None:
    if not isinstance(entries, AoT):
        entries.append(item(values))
        return
    entry, ending = tomlkit.table(), _take_ending(entries[-1]) if entries else []
    entry.trivia.indent = "\n"
    for name, value in values.items():
        entry[name] = _item(value)
    entry.value.body.extend(ending)
    entries.append(entry)


def _take_ending(table: Any) -> list[Any]:
    """Remove the comments and blank lines after a table's last key: they head what comes next."""
    ending: list[Any] = []
    while isinstance(table, Table) and table.value.body and table.value.body[-1][0] is None:
        ending.insert(0, table.value.body.pop())
    return ending


def _match_items(array: Array, values: list[Any]) -> None:
    """Add and remove single items, so that the others keep their lines."""
    for position in reversed(range(len(array))):
        if array[position] not in values:
            del array[position]
    for value in values:
        if value not in array:
            array.append(item(value))


def _comments(text: str) -> Counter[str]:
    return Counter(filter(None, _STRING_OR_COMMENT.findall(text)))


def _with_lost_comments(old: str, new: str) -> list[str]:
    """Put back the comments that went with a removed value: at its place, or else at the end."""
    lost = [f"{comment}\n" for comment in (_comments(old) - _comments(new)).elements()]
    lines = [f"{line}\n" for line in new.removesuffix("\n").split("\n")]
    pairs = enumerate(zip(old.split("\n"), lines, strict=False))
    place = next((k for k, (was, now) in pairs if f"{was}\n" != now), len(lines))
    return ["".join([*lines[:k], *lost, *lines[k:]]) for k in (place, len(lines))]
