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


def check_replaceable(path: FilePath) -> None:
    """Renaming over a file ignores its type and its permissions, so they are checked here."""
    target, name = Path(path).resolve(), os.fspath(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {name}: its folder does not exist.")
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "Cannot save over a folder", name)
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot save to {name}: it is not a regular file. Choose another path.")
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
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
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
