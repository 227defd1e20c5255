"""Writing a file so that a failure leaves the old one whole."""

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ._types import FilePath

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def check_replaceable(path: FilePath) -> None:
    """Renaming over a file ignores its type and its permissions, so they are checked here."""
    target = Path(path).resolve()
    name = os.fspath(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {name}: its folder does not exist.")
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Cannot save over a folder", name)
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(f"Cannot save to {name}: it is not a regular file. Choose another path.")
    # `os.access` lets a superuser write anything, so the file's own bits are read too.
    is_writable = target.stat().st_mode & _WRITE_BITS and os.access(target, os.W_OK)
    if not is_writable:
        raise PermissionError(errno.EACCES, "Cannot save over a read-only file", name)


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A draft beside `path`, which takes its place once it is complete."""
    check_replaceable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        # The error names the caller's path, not the draft.
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
