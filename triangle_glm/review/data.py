"""Reading the segments' data, going over each file once."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._files import check_writable, resolved, same_file
from triangle_glm.errors import Caveat, DataError, TriangleError, collect_caveats, warnings_in
from triangle_glm.models.spec import same_amounts
from triangle_glm.readers.headings import measure_of
from triangle_glm.readers.read import Reader
from triangle_glm.readers.segments import read_book, segment_of
from triangle_glm.review.schema import DataPlan
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import altered

# The argument allow_data=: one folder or several.
Folders = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None


@dataclass(frozen=True)
class DataFile:
    """The file from which a segment's data were read.

    Attributes
    ----------
    path : Path
    checksum : str
        The file's SHA-256, in hexadecimal.
    stamp : tuple
        Its size and time of change, which tell cheaply whether it must be read again.
    """

    path: Path
    checksum: str
    stamp: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Data:
    """A segment as it was read, with the reader's warnings and notes."""

    segment: Segment
    file: DataFile | None = None
    caveats: tuple[Caveat, ...] = ()


def path_of(plan: DataPlan, folder: Path) -> Path:
    return folder / os.path.expanduser(plan.file)


def stamp_of(path: Path) -> tuple[int, int]:
    """Refuse anything but an ordinary file, since reading a pipe or a device may never end."""
    try:
        if path.is_file():
            facts = path.stat()
            return facts.st_size, facts.st_mtime_ns
    except (OSError, ValueError):
        pass
    if not str(path).isprintable():
        raise DataError(
            "The path holds a tab or a line break, which is what a backslash means between double "
            "quotes. Put a Windows path in single quotes, or write it with /."
        )
    raise DataError(f"There is no file {path}. The path counts from the review file's folder.")


class Files:
    """The data files of one review. The one last read is kept open for the next segment.

    Given all the ``plans`` that are to be read, it splits a table of many segments in one pass. It
    reads only inside ``folder`` and ``allowed``, since a review may have come from someone else.
    """

    def __init__(
        self, folder: Path, plans: Iterable[DataPlan] = (), allowed: Folders = None
    ) -> None:
        self.folder = folder
        others = [allowed] if isinstance(allowed, str | os.PathLike) else allowed or ()
        self._allowed = [resolved(place) for place in (folder, *others)]
        self._open: tuple[Reader, DataFile] | None = None
        self._sizes = Counter(filter(None, map(_family, plans)))
        self._split: dict[str | None, dict[tuple[str, ...], Segment]] = {}

    def path(self, plan: DataPlan) -> Path:
        """Return a plan's file, or refuse one that lies outside the folders allowed."""
        path = path_of(plan, self.folder)
        # Resolving a share of another machine would already log on to it.
        elsewhere = path.drive not in (place.drive for place in [self.folder, *self._allowed])
        if elsewhere or not any(map(resolved(path).is_relative_to, self._allowed)):
            raise DataError(
                f"{plan.file} is outside the review's folder, so it is not read. Move it there, or "
                "if you mean the review to read it, name its folder with allow_data=."
            )
        return path

    def open(self, plan: DataPlan) -> tuple[Reader, DataFile]:
        path = self.path(plan)
        if self._open is None or self._open[1].path != path:
            stamp, reader = stamp_of(path), Reader(path)
            checksum = reader.file.checksum
            self._open = reader, DataFile(path, checksum, stamp)
        return self._open

    def is_current(self, plan: DataPlan, data: Data) -> bool:
        """Tell whether a plan's file is still the one from which some data were read."""
        path = self.path(plan)
        return data.file is not None and (data.file.path, data.file.stamp) == (path, stamp_of(path))

    def read(self, plan: DataPlan) -> Data:
        reader, file = self.open(plan)
        with collect_caveats(quiet=True) as caught:
            family = _family(plan)
            members = self._split.get(family)
            segment = members.get(_member(plan)) if members else None
            segment = segment or segment_of(reader, plan.keywords)
            if (
                members is None
                and not warnings_in(caught)
                and self._sizes[family or ""] >= _FEWEST_TO_SPLIT
            ):
                self._split[family] = _split_table(file.path, plan, segment)
            _check_paid(segment)
        return Data(segment, file, tuple(caught))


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
    if any(same_file(path, given) or resolved(path) == resolved(given) for given in inputs):
        raise DataError(
            f"{path} is an input of this review, and is not replaced. Choose another name."
        )
    check_writable(path)


# Reading in one pass the many segments that one long table holds.
#
# Segments that differ only in the values of ``where`` are split as a portfolio is. That is ten times
# faster, but lays them on one calendar and skips the checks of a single irregular triangle. So only
# regular segments are taken from the split, and the rest are read one by one.


# For fewer segments than this, one by one is as quick.
_FEWEST_TO_SPLIT = 8


def _family(plan: DataPlan) -> str | None:
    """Return a key that is shared by the plans that can be read together."""
    where = plan.keywords.get("where")
    if not (where and isinstance(where, dict)):
        return None
    return repr((plan.file, plan.keywords | {"where": list(where)}))


def _member(plan: DataPlan) -> tuple[str, ...]:
    return tuple(map(str, plan.keywords["where"].values()))


def _split_table(path: Path, plan: DataPlan, sample: Segment) -> dict[tuple[str, ...], Segment]:
    """Return the regular segments of a plan's family, given the plan's own as it is read alone."""
    keywords = plan.keywords
    by = list(keywords.pop("where"))
    try:
        with collect_caveats(quiet=True) as caught:
            members, _, source = read_book(path, by, **keywords)
    except TriangleError:
        return {}
    segments = {
        tuple(map(str, key)): Segment(altered(x, source)) if isinstance(x, Triangle) else x
        for key, x in members.items()
        if not isinstance(x, TriangleError)
    }
    again = segments.get(_member(plan))
    if warnings_in(caught) or again is None or not _same(again, sample):
        return {}
    return {key: segment for key, segment in segments.items() if _regular(segment, sample)}


def _same(first: Segment, second: Segment) -> bool:
    exposures: tuple[Any, Any] = first.paid.arrays.exposure, second.paid.arrays.exposure
    pairs = zip(first.measures.values(), second.measures.values(), strict=True)
    return np.array_equal(*exposures) and all(same_amounts(*pair) for pair in pairs)


def _regular(segment: Segment, sample: Segment) -> bool:
    """Tell whether a segment has the sample's cells, all positive, and is still moving."""
    grid = segment.grid
    if vars(grid.replace()) != vars(sample.grid.replace()):
        return False
    last = grid.calendar == grid.valuation
    return all(
        (x.arrays.cumulative[~grid.future] > 0).all() and x.arrays.incremental[last].any()
        for x in segment.measures.values()
    )
