"""Reading the segments' data, going over each file once."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from triangle_glm._files import check_writable, resolved, same_file
from triangle_glm.errors import Caveat, DataError, collect_caveats, note
from triangle_glm.readers.headings import measure_of
from triangle_glm.readers.hints import PLACES, Keywords
from triangle_glm.readers.read import Reader
from triangle_glm.readers.scan import KINDS, Contents, FilePart, named
from triangle_glm.readers.segments import segment_of
from triangle_glm.review.schema import DataPlan
from triangle_glm.triangles.segment import Segment

# The argument allow_data=: one folder or several.
Folders = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None
# The keywords that concern one segment, and not the way in which its file is written.
_OF_SEGMENT = {*KINDS, *PLACES, "case_balance", "claim", "layer", "exposure", "exposure_earned"}
# Of the rest, those that hold for the other sheets of a workbook too.
_OF_WORKBOOK = ("cumulative", "encoding", "separator", "decimal", "dayfirst", "as_of", "year_end")


@dataclass(frozen=True, eq=False)
class Data:
    """A segment as it was read, with the reader's warnings and notes.

    Attributes
    ----------
    checksums : dict
        The SHA-256 of its file of claims, and of any file of premiums, by the name that the review
        gives them. A file for which a table or a record stood in has none.
    stamps : list
        `Files.stamp` of those files, which tells cheaply whether they must be read again.
    """

    segment: Segment
    caveats: tuple[Caveat, ...] = ()
    checksums: dict[str, str] = field(default_factory=dict)
    stamps: list[Any] = field(default_factory=list)


def path_of(file: str | os.PathLike[str], folder: Path) -> Path:
    return folder / os.path.expanduser(file)


def _members(path: Path) -> list[Path]:
    """Return a file, or else everything in a folder of Parquet files."""
    return list(path.rglob("*")) if os.path.isdir(path) else [path]


def stamp_of(path: Path) -> tuple[int, int]:
    """Refuse anything but ordinary files, since reading a pipe or a device may never end."""
    with suppress(OSError, ValueError):
        files = [x for x in _members(path) if not x.is_dir()]
        if files and all(x.is_file() for x in files):
            facts = [x.stat() for x in files]
            return sum(x.st_size for x in facts), max(x.st_mtime_ns for x in facts)
    if not str(path).isprintable():
        raise DataError(
            "The path holds a tab or a line break, which is what a backslash means between double "
            "quotes. Put a Windows path in single quotes, or write it with /."
        )
    raise DataError(f"There is no file {path}. The path counts from the review file's folder.")


class Files:
    """The data files of one review, each opened once however its path is spelt.

    Given all the ``plans`` that are to be read, it goes over each file once for all of them. It
    reads only inside ``folder`` and ``allowed``, since a review may have come from someone else.
    ``sources`` holds the tables that stand in for some files.
    """

    def __init__(
        self,
        folder: Path,
        plans: Iterable[DataPlan] = (),
        allowed: Folders = None,
        sources: Mapping[Any, Any] | None = None,
    ) -> None:
        self.folder = folder
        others = [allowed] if isinstance(allowed, str | os.PathLike) else allowed or ()
        self._allowed = [resolved(place) for place in (folder, *others)]
        self._sources = {self.identity(file): table for file, table in (sources or {}).items()}
        self._open: dict[Path, Reader] = {}
        self._stamps: dict[str, Any] = {}
        self._read: dict[str, Data] = {}
        self._expected = defaultdict(list)
        for plan in plans:
            self._expected[self.identity(plan.file)].append(plan.keywords)

    def _is_remote(self, path: Path) -> bool:
        """Tell whether a path is on another drive. Resolving a share would already log on to it."""
        return path.drive not in (place.drive for place in [self.folder, *self._allowed])

    def identity(self, file: str | os.PathLike[str]) -> Path:
        """Return one path for all the spellings of a file."""
        path = path_of(file, self.folder)
        return path if self._is_remote(path) or not str(path).isprintable() else resolved(path)

    def path(self, file: str) -> Path:
        """Return the path of a file, or refuse one that lies outside the folders allowed."""
        path = path_of(file, self.folder)
        if not (self._is_allowed(path) and all(map(self._is_allowed, _members(path)))):
            raise DataError(
                f"{file} is outside the review's folder, so it is not read. Move it there, or "
                "if you mean the review to read it, name its folder with allow_data=."
            )
        return path

    def _is_allowed(self, path: Path) -> bool:
        return not self._is_remote(path) and any(map(resolved(path).is_relative_to, self._allowed))

    def stamp(self, file: str) -> tuple[Path, tuple[int, int]] | None:
        """Return a file's path, size and time of change as first seen; None if a table stands in."""
        if file not in self._stamps:
            key = self.identity(file)
            self._stamps[file] = None if key in self._sources else (key, stamp_of(self.path(file)))
        return self._stamps[file]

    def open(self, file: str) -> Reader:
        """Return the reader of a file, or of the table that stands in for it."""
        key = self.identity(file)
        if key not in self._open:
            source = self.path(file) if self.stamp(file) else self._sources[key]
            reader = Reader(source, open_other=self.open)
            reader.expect(expected := self._expected[key])
            if expected:
                # Listed first, so that the one scan of an extract has the columns for this too.
                contents_of(reader, expected[0])
            self._open[key] = reader
        return self._open[key]

    def read(self, plan: DataPlan, earlier: Data | None = None) -> Data:
        """Return a segment's data, which are read once however often they are asked for.

        ``earlier`` is what the same plan gave before, and serves if its files have not changed.
        """
        stamps = [self.stamp(file) for file in plan.files]
        if earlier and all(stamps) and stamps == earlier.stamps:
            return earlier
        if (key := repr((plan.file, sorted(plan.keywords.items())))) not in self._read:
            checksums = {x: str(self.open(x).file.checksum) for x in plan.files if self.stamp(x)}
            reader = self.open(plan.file)
            with collect_caveats(quiet=True) as caught:
                segment = segment_of(reader, plan.keywords)
                _check_paid(segment)
                if plan.file not in checksums:
                    note(f"A table was read in place of {plan.file}.")
            self._read[key] = Data(segment, tuple(caught), checksums, stamps)
        return self._read[key]


def contents_of(reader: Reader, keywords: Keywords) -> Contents:
    """List all the tables of a file, given the keywords of one segment in it.

    A workbook's sheets may each have a layout of their own, or one that only the keywords reveal.
    """
    own = {key: x for key, x in keywords.items() if key not in _OF_SEGMENT}
    shared = {key: x for key, x in own.items() if key in _OF_WORKBOOK}
    parts: list[FilePart] = []
    for given in [shared, own] if len(reader.file.sheet_names) > 1 else [own]:
        seen = {part.sheet for part in parts}
        with suppress(DataError):
            parts += [part for part in reader.parts(given) if part.sheet not in seen]
    return Contents(reader.file.name, named(parts), parts)


def _check_paid(segment: Segment) -> None:
    """Refuse amounts that stand for the paid ones and are headed as something else."""
    source = segment.paid.source
    measure = measure_of(source.titles) if source else None
    if measure not in (None, "paid"):
        raise DataError(
            f"What is read as paid is headed as {measure.replace('_', ' ')}, which alone cannot show "
            "the unpaid claims. Name the payments with paid=, or head them as paid if they are. "
            "To project these amounts alone, use: triangle-glm reserve FILE"
        )


def read_text(path: Path, most: int) -> str:
    """Return the text of a review file or a record, with its own line ends."""
    try:
        if not path.is_file():
            raise DataError(f"There is no file {path}. Check the path.")
        if path.stat().st_size > most:
            raise DataError(f"{path.name} is larger than the limit of {most / 1e6:,.0f} MB.")
        return path.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        raise DataError(
            f"{path.name} is not text in UTF-8. Save it so; for a file of data, start with: "
            "triangle-glm review init FILE"
        ) from None
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Check the path.") from None


def check_output(path: str | os.PathLike[str], inputs: Iterable[Path]) -> None:
    """Refuse to write over a file that the review reads."""
    if any(same_file(path, x) or resolved(path) == resolved(x) for x in inputs):
        raise DataError(
            f"{path} is an input of this review, and is not replaced. Choose another name."
        )
    check_writable(path)


def check_new_review(path: str | os.PathLike[str], inputs: Iterable[Path], *, force: bool) -> None:
    """Protect the inputs always, and a file that may hold judgements unless told otherwise."""
    check_output(path, inputs)
    if Path(path).suffix.lower() == ".json":
        raise DataError(f"{path} is the name of a record. End a review file's in .toml.")
    if resolved(path).exists() and not force:
        raise DataError(
            f"{path} exists, and may hold judgements. Choose another name, or add force=True."
        )
