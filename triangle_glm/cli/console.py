"""What a command answers, and the two streams to which it is written."""

from __future__ import annotations

import os
import re
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any, NamedTuple, TextIO

from triangle_glm.cli.arguments import flag


class Output(NamedTuple):
    """A command's answer: what to print for people, and what to print as JSON."""

    shown: list[Any]
    record: dict[str, Any]


def say(message: str, args: Namespace) -> None:
    """Tell what is being done, ahead of the answer; on standard error if that is to be JSON."""
    with suppress(OSError):
        write_line(in_flags(message, args), sys.stderr if args.json else sys.stdout)


def complain(message: str, args: Namespace) -> None:
    """Write an error or a warning. The work goes on even if nobody is listening."""
    with suppress(OSError):
        write_line(in_flags(message, args), sys.stderr)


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


def in_flags(message: str, args: Namespace) -> str:
    """Rewrite the ``keyword=value`` advice of a message as the flag that a shell user would type."""
    keywords = vars(args)
    for keyword, typed in keywords.get("renamed", {}).items():
        message = message.replace(f"{keyword}=", f"{typed}=")

    def rewrite(match: re.Match[str]) -> str:
        keyword, value = match[1], match[2] or ""
        if keyword == "cumulative" and value:
            return "--cumulative" if value == "True" else "--incremental"
        if keyword not in keywords:
            return match[0]
        if value:
            return flag(keyword if value == "True" else f"no_{keyword}")
        return flag(keyword) + " " * bool(re.match(r"[\w'\"\[{(-]", message[match.end() :]))

    # A shell would split a mapping at its spaces.
    message = (
        re.sub(r"\bwhere=(\{.*?\})", r'where="\1"', message) if "where" in keywords else message
    )
    return re.sub(r"(?<![\w(.-])(\w+)=(?!=)(True|False)?", rewrite, message)
