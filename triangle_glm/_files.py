"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path

from triangle_glm.errors import DataError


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
    """Refuse a read-only file, which replacing would overrule, and what is no ordinary file."""
    target = resolved(path)
    if not os.path.exists(target):
        return
    if not target.is_file():
        raise DataError(f"{path} cannot be written: it is not a file. Choose another name.")
    # The system lets an administrator write anything, but a file's mode still says what is meant.
    if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise DataError(f"{path} is read-only. Make it writable, or choose another name.")


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    check_writable(path)
    target = resolved(path)
    draft = target.parent / f".{os.urandom(8).hex()}.part"
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise DataError(
            f"{path} cannot be written: {error.strerror}. Check that its folder exists and that no "
            "other program has it open."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
