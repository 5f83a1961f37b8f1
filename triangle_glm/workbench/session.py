"""An open review: its text with unsaved changes, the undo history, and the file on disk."""

from __future__ import annotations

import codecs
import os
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from triangle_glm._files import write_atomically
from triangle_glm.errors import DataError, TriangleError, silenced
from triangle_glm.reporting.review import pack_content
from triangle_glm.review.data import Files, Folders, read_text, stamp_of
from triangle_glm.review.record import checksum_of
from triangle_glm.review.results import ReviewResult
from triangle_glm.review.run import Review, record_of
from triangle_glm.review.syntax import MAX_BYTES
from triangle_glm.workbench.operations import edit_of, text_after

MAX_UNDO = 200


# The name of a change, and the results to which undoing or redoing it leads.
Step = tuple[str, ReviewResult]


def revision_of(result: ReviewResult) -> str:
    """Return a hash of a review's text and data, by which a tab tells whether it is up to date."""
    checksums = [x.data and x.data.checksums for x in result.segments.values()]
    return checksum_of(result.text + repr(checksums))


class NeedsConfirming(DataError):
    """An edit that is made only if it is sent again with ``sure``."""


class Session:
    """The state that every tab shares. All of it follows from the review's text.

    Unsaved changes are kept in a copy beside the file, since a process may end without notice.
    For ``q4.toml`` that is ``q4.unsaved-1.toml``. The file's own version is kept as ``q4.disk-1.toml``
    when the page saves over it, and the page's as ``q4.replaced-1.toml`` when an editor does.

    A method that raises has changed nothing. Calls from several threads must hold ``lock``.

    Attributes
    ----------
    result : ReviewResult
        Of the text as it stands, with its unsaved changes.
    last, before : str and ReviewResult, or None
        The latest change that could move a figure, and the results before it.
    conflict : str or None
        The change to the file on disk that prevents saving.
    offered : list of Path
        The copies of unsaved changes that earlier sessions left, the latest last.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        previous: str | os.PathLike[str] | None = None,
        allow_data: Folders = None,
    ) -> None:
        review = Review.load(path)
        if review.path.suffix.lower() == ".json":
            raise DataError(f"{path} is a saved record, which is not edited. Open its review file.")
        self.path, self._base, self.allow_data = review.path, review.text, allow_data
        left = self.path.parent.glob("*.unsaved-*.toml")
        self.offered = sorted(
            (x for x in left if x.stem.rpartition(".")[0] == self.path.stem), key=os.path.getmtime
        )
        self._saved: str | None = None
        self._copy: tuple[Path, tuple[int, int]] | None = None
        self._previous = record_of(previous)
        self.result = self._run(review.text, None)
        self._stamps = self._data_stamps()
        self.lock = threading.Lock()
        self.last: str | None = None
        self.before: ReviewResult | None = None
        self.conflict: str | None = None
        self.undoable: deque[Step] = deque(maxlen=MAX_UNDO)
        self.redoable: deque[Step] = deque()
        self._accepted: set[str] = set()
        self._simulated: ReviewResult | None = None

    @property
    def revision(self) -> str:
        return revision_of(self.result)

    @property
    def unsaved(self) -> bool:
        return self.result.text != self._base

    def status(self) -> dict[str, Any]:
        """Return the state by which a tab tells that it is out of date."""
        return {
            "path": str(self.path),
            "revision": self.revision,
            "unsaved": self.unsaved,
            "conflict": self.conflict,
            "unkept": self.unsaved and self._copy is None,
            "offered": self.offered[-1].name if self.offered else None,
        }

    def edit(self, request: Mapping[str, Any]) -> str | None:
        """Make a change, if the review still runs with it, and return anything to tell the user.

        Besides what `edit_of` takes, a request may have an ``id``, by which a repeat does nothing,
        and the ``revision`` at which it was begun. If the thing that it names has changed
        since, it needs ``sure``.
        """
        given = dict(request)
        name, seen, sure = (given.pop(key, None) for key in ("id", "revision", "sure"))
        if name and str(name) in self._accepted:
            return None
        edit = edit_of(self.result, given)
        if (text := text_after(edit, self.result)) != self.result.text:
            if not sure and seen not in (None, self.revision):
                states = (x for _, x in (*reversed(self.undoable), *self.redoable))
                earlier = next((x for x in states if revision_of(x) == seen), None)
                if not earlier or edit_of(earlier, given).was != edit.was:
                    raise NeedsConfirming(
                        "It has changed on disk or in another tab since you began."
                    )
            result = self._run(text, self.result)
            known = {error.key for error in self.result.errors}
            if broken := [error for error in result.errors if error.key not in known]:
                raise DataError(broken[0].cause)
            self._advance(edit.label, result, edit.moves_figures)
            self._update_copy()
        self._accepted.add(str(name))
        return edit.notice if edit.changes else None

    def undo(self) -> None:
        self._step_through(self.undoable, self.redoable, "Undid")

    def redo(self) -> None:
        self._step_through(self.redoable, self.undoable, "Redid")

    def save(self) -> None:
        """Replace the file in one step, unless someone else has changed it."""
        self.check_disk()
        if self.conflict is not None:
            raise DataError(f"Nothing was saved. {self.conflict}")
        if self.unsaved:
            self._write()

    def check_disk(self) -> None:
        """Follow changes to the data, and to the review file unless that would lose any."""
        # Windows may lock a file for a moment, just as it is saved.
        causes = (getattr(x.__cause__, "__context__", None) for x in self.result.errors)
        locked = any(isinstance(cause, OSError) for cause in causes)
        if (stamps := self._data_stamps()) != self._stamps or locked:
            revision, self._stamps = self.revision, stamps
            before, self.result = self.result, self._run(self.result.text, self.result)
            if self.revision != revision:
                self.last, self.before = "The data changed on disk", before
        self.conflict = None
        try:
            text = read_text(self.path, MAX_BYTES)
            if text in (self._base, self.result.text):
                self._base = text
                if not self.unsaved:
                    self._update_copy()
            elif self.unsaved:
                self.conflict = f"{self.path.name} has changed on disk since your changes began."
            else:
                self.take_disk()
        except TriangleError as error:
            self.conflict = f"{self.path.name} has changed on disk, and cannot be used. {error}"

    def keep_mine(self) -> str | None:
        """Save over a file that has changed, and say where its version was put."""
        copy = None
        if self.path.exists():
            copy = self._write_copy(read_text(self.path, MAX_BYTES), "disk")
        self._write()
        return None if copy is None else f"The other version is kept as {copy.name}."

    def take_disk(self) -> None:
        """Load the file, and keep a copy of each version from the page that it would displace."""
        result = self._run(read_text(self.path, MAX_BYTES), self.result)
        # An editor may have saved a buffer from before the page's save.
        displaced = [self._saved, self.redoable[0][1].text if self.redoable else None]
        copies = [self.keep_unsaved(), *(self._write_copy(x, "replaced") for x in displaced if x)]
        kept = "".join(f". The page's version is kept as {x.name}" for x in copies if x)
        self._advance(f"Loaded the file as it changed on disk{kept}", result)
        self._base, self._saved, self.conflict = result.text, None, None

    def restore(self) -> None:
        """Take up the latest copy of unsaved changes that an earlier session left."""
        for copy in self.offered[-1:]:
            result = self._run(read_text(copy, MAX_BYTES), self.result)
            self.keep_unsaved()
            if self.path.stat().st_mtime > copy.stat().st_mtime:
                # The file has changes that the copy lacks, so saving over it is a conflict.
                self._base = ""
            self._advance(f"Restored {copy.name}", result)
            self._copy = self.offered.pop(), stamp_of(copy)

    def discard(self) -> None:
        """Delete the copy that `restore` would take up."""
        if self.offered:
            self.offered.pop().unlink(missing_ok=True)

    def keep_unsaved(self) -> Path | None:
        """Keep the copy of any unsaved changes permanently, and return its path."""
        if not self.unsaved:
            return None
        return self._write_copy(self.result.text, "unsaved", self._release_copy())

    def simulated(self, now: ReviewResult) -> ReviewResult:
        """Return a result with the file's draws, as ``review run`` gives it. This needs no lock."""
        source = now.path.with_name(now.path.name + " with unsaved changes" * self.unsaved)
        last, segments = self._simulated or now, dict(now.segments)
        if (last.plan.draws, last.plan.seed) == (now.plan.draws, now.plan.seed):
            # The segments that have not changed since the last time keep their draws.
            for name, own in last.segments.items():
                if name in segments and (own.data, own.plan) == (
                    segments[name].data,
                    segments[name].plan,
                ):
                    segments[name] = own
        reuse = replace(now, segments=segments)
        self._simulated = Review(now.text, source).run(
            previous=now.previous, allow_data=self.allow_data, reuse=reuse, progress=False
        )
        return self._simulated

    def pack(self, page: bool) -> bytes:
        """Return the pack of the review as it stands. This needs no lock."""
        return pack_content(self.simulated(self.result), page)

    def _release_copy(self) -> Path | None:
        """Stop tracking the copy of the unsaved changes, and return its path if it is unaltered."""
        held, self._copy = self._copy, None
        return held[0] if held and held[0].is_file() and stamp_of(held[0]) == held[1] else None

    def _update_copy(self) -> None:
        # A read-only folder must not stop the work; `status` reports it.
        with suppress(DataError, OSError):
            if copy := self.keep_unsaved():
                if self.conflict and self.path.exists():
                    # By this `restore` tells that the file has changes that the copy lacks.
                    os.utime(copy, (self.path.stat().st_mtime - 1,) * 2)
                self._copy = copy, stamp_of(copy)
            elif copy := self._release_copy():
                copy.unlink()

    def _run(self, text: str, reuse: ReviewResult | None) -> ReviewResult:
        with silenced():
            return Review(text, self.path).run(
                previous=self._previous,
                allow_data=self.allow_data,
                reuse=reuse,
                simulate=False,
                progress=False,
            )

    def _advance(self, label: str, result: ReviewResult, moves_figures: bool = True) -> None:
        self.undoable.append((label, self.result))
        self.redoable.clear()
        if moves_figures:
            self.last, self.before = label, self.result
        self.result = result

    def _step_through(self, source: deque[Step], target: deque[Step], verb: str) -> None:
        if source:
            label, then = source[-1]
            result = self._run(then.text, then)
            source.pop()
            target.append((label, self.result))
            self.last, self.before = f"{verb}: {label}", self.result
            self.result = result
            self._update_copy()

    def _write(self) -> None:
        marked = False
        with suppress(OSError), self.path.open("rb") as stream:
            marked = stream.read(3) == codecs.BOM_UTF8
        write_atomically(self.path, self.result.text.encode("utf-8-sig" if marked else "utf-8"))
        self._base, self._saved, self.conflict = self.result.text, self.result.text, None
        self._update_copy()

    def _write_copy(self, text: str, kind: str, copy: Path | None = None) -> Path:
        names = (self.path.with_name(f"{self.path.stem}.{kind}-{k}.toml") for k in count(1))
        copy = copy or next(name for name in names if not os.path.lexists(name))
        write_atomically(copy, text.encode())
        return copy

    def _data_stamps(self) -> dict[str, Any]:
        """Return the time and size of each data file that can be found."""
        files, stamps = Files(self.path.parent, allowed=self.allow_data), {}
        for name in set(self.result.plan.files):
            with suppress(DataError):
                stamps[name] = files.stamp(name)
        return stamps
