"""The list of commands, and the parser built from it."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import NoReturn

from triangle_glm import __version__
from triangle_glm.cli import backtest, claims, compare, inspect, reserve, review

COMMANDS = {
    "reserve": reserve,
    "compare": compare,
    "backtest": backtest,
    "claims": claims,
    "inspect": inspect,
    "review": review,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def build(only: Collection[str] = COMMANDS) -> argparse.ArgumentParser:
    """Return the parser. Every command is listed, but ``only`` some need be given their flags."""
    parser = _Parser(prog="triangle-glm", description="Claims reserves with prediction errors.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        summary = module.SUMMARY
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=module.run)
        command.add_argument("--json", action="store_true", help="print JSON and nothing else")
        if name in only:
            module.add_flags(command)
    return parser
