"""Writing values and comments as TOML."""

from __future__ import annotations

import textwrap
from typing import Any

import tomlkit


def item(value: Any) -> Any:
    """Return a value for tomlkit, with its tables on one line."""
    return tomlkit.value(toml(value))


def toml(value: Any) -> str:
    """Write a value on one line."""
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(str(key)).as_string()} = {toml(x)}" for key, x in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    plain = value.item() if hasattr(value, "item") else value
    return str(tomlkit.item(plain if isinstance(plain, int | float) else str(plain)).as_string())


def comment(text: str, mark: str = "# ", indent: str = "") -> str:
    """Write any text as lines of comment, from which it cannot escape."""
    safe = "".join(character if character.isprintable() else " " for character in text)
    lines = textwrap.wrap(
        safe, 98, initial_indent=mark, subsequent_indent=mark + indent, break_on_hyphens=False
    )
    return "".join(f"{line}\n" for line in lines)
