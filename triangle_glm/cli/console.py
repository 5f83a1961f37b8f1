"""What a command answers, and the two streams to which it is written."""

from __future__ import annotations

import os
import re
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any, NamedTuple, TextIO

from triangle_glm.cli.arguments import flag, shell_line
from triangle_glm.errors import with_advice

# What cannot stand in a key or a value of the short form of a mapping, a=1,b=2.
_NESTED = re.compile(r"[,={\[]")


class Output(NamedTuple):
    """A command's answer: what to print for people, and what to print as JSON."""

    shown: list[Any]
    record: dict[str, Any]


def say(message: str, args: Namespace) -> None:
    """Tell what is being done, ahead of the answer; on standard error if that is to be JSON."""
    with suppress(OSError):
        write_line(for_command(message, args), sys.stderr if args.json else sys.stdout)


def complain(message: str, args: Namespace) -> None:
    """Write an error or a warning. The work goes on even if nobody is listening."""
    with suppress(OSError):
        write_line(for_command(message, args), sys.stderr)


def write_line(text: str, stream: TextIO | None) -> None:
    if stream is None:
        raise OSError(0, "it is closed")
    try:
        print(text, file=stream, flush=True)
    except OSError:
        # Python would try the unwritten text again on exit, and complain.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise


def for_command(message: str, args: Namespace) -> str:
    """Rewrite the advice of a message in the flags of the command that is running."""
    for keyword, typed in getattr(args, "renamed", {}).items():
        message = message.replace(f"{keyword}=", f"{typed}=")
    return in_flags(message, set(vars(args)))


def in_flags(message: str, keywords: set[str]) -> str:
    """Rewrite the ``keyword=value`` advice of a message as the flag that a shell user would type."""

    def rewrite(keyword: str, value: Any, written: str) -> str | None:
        if keyword == "cumulative" and isinstance(value, bool):
            return "--cumulative" if value else "--incremental"
        if keyword not in keywords:
            return None
        if isinstance(value, bool):
            return flag(keyword if value else f"no_{keyword}")
        if isinstance(value, dict) and not any(_NESTED.search(f"{k}{x}") for k, x in value.items()):
            written = shell_line([",".join(f"{key}={x}" for key, x in value.items())])
        elif isinstance(value, str | list | dict):
            written = shell_line([value if isinstance(value, str) else written])
        shares = keyword == "earned" and written
        return f"{flag('earned_shares' if shares else keyword)} {written}".rstrip()

    return with_advice(message, rewrite)
