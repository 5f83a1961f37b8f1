"""``triangle-glm review open``: serve the workbench until Ctrl-C."""

from __future__ import annotations

import signal
import sys
import threading
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from triangle_glm.cli.console import Output, say, write_line
from triangle_glm.errors import DataError

SUMMARY = "Make a review's selections by clicking, on a local web page."


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("review", metavar="REVIEW", help="a review file")
    parser.add_argument("--port", type=int, default=0, metavar="N", help="by default a free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument("--previous", metavar="RECORD", help="show this record's figures too")


def run(args: Namespace) -> Output:
    if find_spec("flask") is None:
        raise DataError(
            "The workbench needs Flask, which is an optional extra. Install it with: pip install flask"
        )
    import webbrowser

    from triangle_glm.workbench.server import Server
    from triangle_glm.workbench.session import Session

    server = Server(Session(args.review, args.previous, args.allow_data), args.port)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and threading.current_thread() is threading.main_thread():
            signal.signal(getattr(signal, name), signal.default_int_handler)
    with suppress(KeyboardInterrupt), TemporaryDirectory() as folder:
        write_line(server.address, sys.stdout)
        say("The workbench is at that address. Press Ctrl-C to stop it.", args)
        if not args.no_browser:
            # Other users can list a browser's arguments, but cannot read this folder.
            page = Path(folder) / "workbench.html"
            page.touch(0o600)
            page.write_text(
                f'<meta http-equiv="refresh" content="0; url={server.address}">', "ascii"
            )
            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=[page.as_uri()], daemon=True).start()
        server.run()
    copy = server.close()
    kept = f" Your unsaved changes are in {copy}." if copy else ""
    return Output([f"The workbench has stopped.{kept}"], {"unsaved": copy and str(copy)})
