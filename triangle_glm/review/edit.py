"""Changing keys of a review file's text, and leaving its comments and layout as they were.

The roll-forward and the workbench both edit through `edited`. tomlkit makes the change, and tomllib
checks the result, because tomlkit has misplaced values in rare layouts. tomlkit is about fifteen times
slower than tomllib, so it is given only the lines of the segments that change.
"""

from __future__ import annotations

import operator
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from functools import reduce
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Array, InlineTable, Table

from triangle_glm.errors import DataError, listing
from triangle_glm.review.syntax import Key, dotted, toml

# New values by key. None removes a key, and the position after a list's last entry adds an entry.
Changes = Mapping[Key, Any]

# Strings come first, since a # inside one starts no comment.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"'''
    r"""|'''.*?'{3,5}|'[^']*'|(#[^\n]*)""",
    re.DOTALL,
)
_SEGMENT_HEADING = re.compile(r"""(?m)^[ \t]*\[[\[ \t"']*segments""")
# A table or an entry of a list of tables, from the comments just above its heading to its last key.
_ENTRY = re.compile(
    r"(?m)^\n?(?:[ \t]*#.*\n)*[ \t]*\[.*\n(?:(?:[ \t]*(?:#.*)?\n)*[ \t]*[^\s#\[].*\n)*"
)


def edited(text: str, changes: Changes) -> str:
    """Return a TOML text with new values at some keys."""
    if not changes:
        return text
    whole = text.replace("\r\n", "\n").removesuffix("\n") + "\n"
    start, end = _span_of(whole, changes)
    source = whole[start:end]
    with suppress(TOMLKitError, tomllib.TOMLDecodeError, LookupError):
        wanted, document = tomllib.loads(source), tomlkit.parse(source)
        apply(changes, wanted)
        apply(changes, document, _set_item)
        # A table that is removed alone takes its comments, which would read as the next one's.
        entries = _ENTRY.finditer(source) if list(changes.values()) == [None] else ()
        cuts = [source[: x.start()] + source[x.end() :] for x in entries]
        for candidate in [*cuts, *_with_lost_comments(source, tomlkit.dumps(document))]:
            with suppress(tomllib.TOMLDecodeError):
                if _comparable(tomllib.loads(candidate)) == _comparable(wanted):
                    new = whole[:start] + candidate.removesuffix("\n") + "\n" + whole[end:]
                    return new.replace("\n", "\r\n") if "\r\n" in text else new
    raise DataError(
        f"{listing(map(dotted, changes), most=3)} cannot be changed as the file is laid out. Put "
        "each segment's tables together, each under a heading of its own, or use an editor."
    )


def _span_of(text: str, changes: Changes) -> tuple[int, int]:
    """Return the shortest run of whole tables that holds every key of the segments that change.

    A change outside the segments takes the whole text.
    """
    names = {key[1] if key[0] == "segments" else None for key in changes}
    start, edges = 0, []
    for end in [*(found.start() for found in _SEGMENT_HEADING.finditer(text)), len(text)]:
        # The piece does not parse if it ends inside a string, at a line that is not a heading.
        with suppress(tomllib.TOMLDecodeError):
            if names & {None, *tomllib.loads(text[start:end]).get("segments", ())}:
                edges += [start, end]
            start = end
    return min(edges, default=0), max(edges, default=0)


def _set_value(holder: Any, name: str | int, value: Any) -> None:
    if isinstance(name, int):
        holder.append(value)
    else:
        holder[name] = value


def apply(
    changes: Changes, root: Any, assign: Callable[[Any, Any, Any], None] = _set_value
) -> None:
    """Make changes in place, in nested dictionaries and lists. Positions are those before them."""
    removals = []
    for (*path, name), value in changes.items():
        holder = reduce(operator.getitem, path, root)
        if value is not None:
            assign(holder, name, value)
        elif isinstance(name, int) or name in holder:
            removals.append((holder, name))
    # From the end, so that the entries still to be removed keep their positions.
    for holder, name in sorted(removals, key=lambda x: -x[1] if isinstance(x[1], int) else 0):
        del holder[name]


def _comparable(value: Any) -> Any:
    """Write numbers as text, so that nan equals nan and 1 equals 1.0, but not true."""
    if isinstance(value, dict):
        return {name: _comparable(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_comparable(part) for part in value]
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return ("number", float(value).hex()) if is_number else value


def _set_item(holder: Any, name: str | int, value: Any) -> None:
    """Assign in a tomlkit document, and touch as few of its lines as possible."""
    if isinstance(name, int):
        _add_entry(holder, value)
    elif name not in holder:
        _add_key(holder, name, value)
    elif isinstance(old := holder[name], Array) and name.startswith("exclude"):
        _match_items(old, value)
    elif isinstance(old, Table) and isinstance(value, dict):
        apply({(own,): value.get(own) for own in [*value, *old]}, old, _set_item)
    elif _comparable(old) != _comparable(value):
        holder[name] = _item(value)


def _item(value: Any) -> Any:
    if isinstance(value, str) and "\n" in value:
        # TOML skips a line break that follows the opening quotes.
        lines = (toml(line)[1:-1] for line in value.split("\n"))
        return tomlkit.value('"""\n' + "\n".join(lines) + '"""')
    return tomlkit.value(toml(value))


def _add_key(table: Any, name: str, value: Any) -> None:
    if name == "select" and not isinstance(table, InlineTable):
        table[name] = tomlkit.aot()
        for entry in value:
            _add_entry(table[name], entry)
        return
    ending, item = _take_ending(table), _item(value)
    # Among tables with headings, a new method or uncertainty has one too.
    if isinstance(value, dict) and (last := _last_table(table)) is not table:
        item = tomlkit.item({key: _item(x) for key, x in value.items()})
        item.value.body.extend(_take_ending(last))
    table[name] = item.multiline(True) if name == "leave_out" else item
    if ending:
        table.value.body.extend(ending)


def _last_table(table: Any) -> Any:
    """Return the table with which a table's lines end, which is itself if it holds no other."""
    last = table[-1] if isinstance(table, AoT) else [None, *table.values()][-1]
    return _last_table(last) if isinstance(last, Table | AoT) else table


def _add_entry(entries: Any, values: dict[str, Any]) -> None:
    if not isinstance(entries, AoT):
        entries.append(_item(values))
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
        if array[position] not in values or array[position] in array[:position]:
            del array[position]
    for position, value in enumerate(values):
        if value not in array:
            array.insert(position, _item(value))


def _comments(text: str) -> Counter[str]:
    return Counter(filter(None, _STRING_OR_COMMENT.findall(text)))


def _with_lost_comments(old: str, new: str) -> list[str]:
    """Put back the comments that went with removed values: at their places, or else at the end."""
    lost = _comments(old) - _comments(new)
    if not lost:
        return [new]
    at_end = new + "".join(f"{comment}\n" for comment in lost.elements())
    before, after = old.split("\n"), new.split("\n")
    lines: list[str] = []
    for tag, i, j, start, end in SequenceMatcher(None, before, after).get_opcodes():
        if tag != "equal":
            removed = _comments("\n".join(before[i:j])) - _comments("\n".join(after[start:end]))
            lines += (removed & lost).elements()
            lost -= removed
        lines += after[start:end]
    return [at_end] if lost else ["\n".join(lines), at_end]
