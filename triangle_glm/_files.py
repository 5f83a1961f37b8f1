"""Writing a file whole or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from triangle_glm.errors import DataError

_STRAY_SECONDS = 60


def resolved(path: str | os.PathLike[str]) -> Path:
    """Return the file that a path means, after ``~`` and links."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def same_file(first: str | os.PathLike[str], second: str | os.PathLike[str]) -> bool:
    """Tell whether two paths lead to one existing file, however they are spelt."""
    try:
        return resolved(first).samefile(resolved(second))
    except (OSError, ValueError):
        return False


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a file that is read-only or held by another program, and a folder that takes none."""
    target = resolved(path)
    with _draft(path) as draft:
        if target.exists():
            if not target.is_file():
                raise DataError(f"{path} cannot be written: it is not a file. Choose another name.")
            # An administrator may write anything, but a file's mode still says what is meant.
            if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
                raise DataError(f"{path} is read-only. Make it writable, or choose another name.")
            target.open("r+b").close()
        draft.touch(exist_ok=False)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    check_writable(path)
    target = resolved(path)
    with _draft(path) as draft:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)


@contextmanager
def _draft(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a free name beside a file, explain any failure, and leave nothing under that name."""
    target = resolved(path)
    prefix = f".{zlib.crc32(os.fsencode(target.name)):08x}-"
    draft = target.parent / f"{prefix}{os.urandom(8).hex()}.part"
    try:
        yield draft
    except OSError as error:
        advice = (
            "Close it in any program that has it open, or choose a folder that you may write to"
        )
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            advice = "Free some space, or write it to another disk"
        elif not os.path.isdir(target.parent):
            advice = "Create its folder, or choose another"
        raise DataError(f"{path} cannot be written: {error.strerror}. {advice}.") from error
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
            # A process that was killed while it wrote this file has left its draft behind.
            for stray in target.parent.glob(f"{prefix}*.part"):
                if time.time() - stray.stat().st_mtime > _STRAY_SECONDS:
                    stray.unlink()
