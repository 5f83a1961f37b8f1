"""``triangle-glm review``: draft a review file, run it, roll it forward, or open the workbench."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import sys
import threading
import webbrowser
from argparse import Namespace
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import fill

from triangle_glm._files import resolved
from triangle_glm.cli.console import (
    Output,
    announce,
    given,
    print_error,
    refuse,
    shell_line,
    write_line,
)
from triangle_glm.cli.flags import DRAFTING, FILE_ONLY, MEASURES, READING
from triangle_glm.errors import DataError
from triangle_glm.reporting.parts import check_path
from triangle_glm.review import Review
from triangle_glm.review import roll as rolling
from triangle_glm.review.data import check_new_review, check_output
from triangle_glm.review.example import GRAINS, write_extracts
from triangle_glm.review.record import check_record_path
from triangle_glm.review.syntax import dotted

_MOST_WORKERS = 60
# A forked worker starts with the libraries imported. Only Linux forks safely.
_START = "fork" if sys.platform == "linux" else "spawn"


def init(args: Namespace) -> Output:
    hints = given(args, ["cumulative", *DRAFTING, *MEASURES, *READING])
    file, written = args.file, []
    check_new_review(args.output, [] if args.example else [Path(file)], force=bool(args.force))
    if args.example:
        refuse(args, DRAFTING | MEASURES | READING, FILE_ONLY)
        written = write_extracts(Path(os.path.expanduser(args.output)))
        file, hints = written[1], {"exposure": {"file": str(written[0])}} | GRAINS
    review = Review.draft(file, args.output, force=bool(args.force), **hints)
    segments = {name: list(plan.methods) for name, plan in review.plan.segments.items()}
    lines = [f"Wrote {args.output}."]
    lines += [f"  {name}: {', '.join(methods)}" for name, methods in segments.items()]
    lines += [f"Wrote {path}." for path in written]
    lines.append(f"Next: {_next_run(args.output, review.inputs)}")
    record = {"review": args.output, "segments": segments, "data": [*map(str, written or [file])]}
    return Output(["\n".join(lines)], record)


def _next_run(review: str, data: Iterable[Path]) -> str:
    """Return the command that runs a review, allowing any folder of data outside its own."""
    home = resolved(Path(review).parent)
    folders = {resolved(file).parent for file in data}
    words = ["triangle-glm", "review", "run", review]
    for folder in sorted(x for x in folders if not x.is_relative_to(home)):
        words += ["--allow-data", str(folder)]
    return shell_line([*words, "--report", "review.html"])


def run(args: Namespace) -> Output:
    review, reports = Review.load(args.review), args.report or []
    _check_outputs(args, review.inputs)
    with nullcontext() if args.workers is None else _worker_pool(args.workers, review) as executor:
        result = review.run(
            previous=args.previous,
            allow_data=args.allow_data,
            executor=executor,
            for_report=bool(reports),
        )
    if reports:
        # Writing a pack makes many objects, and each collection of them would go over the results.
        gc.freeze()
    writes = [partial(result.report, path) for path in reports]
    if args.save and not result.errors:
        writes.append(partial(result.save, args.save, force=bool(args.force)))
    args.status = 2 if result.errors else 0
    # One file that cannot be written costs neither the others nor the figures.
    for write in writes:
        try:
            write()
        except DataError as error:
            print_error(f"error: {error}", args)
            args.status = 2
    shown = [result, f"{args.save} was not written."] if args.save and result.errors else [result]
    return Output(shown, result.to_dict() if args.json else {})


def _check_outputs(args: Namespace, inputs: Iterable[Path]) -> None:
    """Refuse what cannot be written before any work is spent on it."""
    reports, taken = args.report or [], [*inputs, *map(Path, filter(None, [args.previous]))]
    for path in filter(None, [*reports, args.save]):
        check_output(path, taken)
    if args.save and resolved(args.save) in map(resolved, reports):
        raise DataError(f"--save and --report both name {args.save}. Give each its own file.")
    for path in reports:
        check_path(path)
    if args.save:
        check_record_path(args.save, force=bool(args.force))


def roll(args: Namespace) -> Output:
    options = given(args, ["as_of", "valued_at", "previous", "allow_data"])
    rolled = rolling.roll(Review.load(args.review), _new_data(args.data), args.output, **options)
    rolled.review._written(args.output, rolled.inputs, bool(args.force))
    lines = [
        fill(line, 98, subsequent_indent="  ", break_on_hyphens=False) for line in rolled.lines
    ]
    lines.append(f"Next: {_next_run(args.output, rolled.review.inputs)}")
    judgements = [{"key": dotted(x.key), "kind": x.kind, "text": x.text} for x in rolled.carried]
    errors = [str(error) for error in rolled.errors]
    args.status = 2 if errors else 0
    answer = {"review": args.output, "judgements": judgements, "errors": errors}
    return Output(["\n".join([f"Wrote {args.output}.", *lines])], answer)


def _new_data(typed: list[str]) -> str | dict[str, str]:
    if len(typed) == 1 and ("=" not in typed[0] or os.path.exists(typed[0])):
        return typed[0]
    if not all("=" in text for text in typed):
        raise DataError("With several files, write each as --data SEGMENT=FILE.")
    return {name: file for name, _, file in (text.partition("=") for text in typed)}


def serve(args: Namespace) -> Output:
    if find_spec("flask") is None:
        raise DataError(
            "The workbench needs Flask, which is an optional extra. Install it with: pip install flask"
        )
    from triangle_glm.workbench.app import Server
    from triangle_glm.workbench.session import Session

    server = Server(Session(args.review, args.previous, args.allow_data), args.port)
    # Collecting garbage among the fits would stall a click now and then.
    gc.freeze()
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and threading.current_thread() is threading.main_thread():
            signal.signal(getattr(signal, name), signal.default_int_handler)
    with suppress(KeyboardInterrupt), TemporaryDirectory() as folder:
        write_line(server.address, sys.stdout)
        announce("The workbench is at that address. Press Ctrl-C to stop it.", args)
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


@contextmanager
def _worker_pool(workers: int, review: Review) -> Iterator[Executor]:
    """Start the workers, and end them at once on leaving, whatever they are doing."""
    if not 1 <= workers <= _MOST_WORKERS:
        raise DataError(f"--workers {workers} must be from 1 to {_MOST_WORKERS}.")
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context(_START), _follow_parent)
    # Workers inherit this, so Ctrl-C is left to the parent even while they import.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        for _ in range(workers):
            # This starts them before any data are read. A spawned one imports the review's models.
            executor.submit(Review, review.text, review.path)
    finally:
        signal.signal(signal.SIGINT, handler)
    try:
        yield executor
    finally:
        # In this order, since the pool would try to fail the jobs that were cancelled.
        executor.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
            worker.join()


def _follow_parent() -> None:
    """Make a worker end when its parent does, even if that is killed."""
    from tqdm import tqdm

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Its own lock is shared between processes, and is reported as leaked when a worker is ended.
    tqdm.set_lock(threading.RLock())
    threading.Thread(target=_exit_after_parent, daemon=True).start()


def _exit_after_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
