"""The `.npz` container of a saved posterior, read with every check that it allows."""

import errno
import io
import json
import os
import stat
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from ._types import Array, FilePath

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
FORMAT_VERSION = 4
Result = TypeVar("Result")
# A zip file's last record starts with this mark, and has the number of members in these bytes.
_END_MARK = b"PK\x05\x06"
_MEMBER_COUNT = slice(10, 12)


def _check_replaceable(path: FilePath) -> None:
    """Check a file's type and permissions, which renaming over it would ignore."""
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
    _check_replaceable(path)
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


class Archive:
    """A header of JSON values, and named arrays."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        self.header = header
        self.arrays = arrays

    def array(self, name: str, shape: Sequence[int | None], may_miss: bool = False) -> Array:
        """A real array of this shape, where None is any size. It is finite unless it `may_miss`."""
        array = self.arrays[name]
        fits = all(size in (None, own) for size, own in zip(shape, array.shape, strict=False))
        require(array.ndim == len(shape) and fits, f"{name} has shape {array.shape}")
        require(array.dtype.kind in "fiu", f"{name} has dtype {array.dtype}")
        is_valid = ~np.isinf(array) if may_miss else np.isfinite(array)
        require(is_valid.all(), f"{name} is not finite")
        return array

    def numbers(self, key: str, count: int, least: float = 0.0) -> list[float]:
        """An entry of the header that must be `count` finite numbers, none below `least`."""
        values = np.array(self.header[key], float, ndmin=1)
        is_valid = values.shape == (count,) and (np.isfinite(values) & (values >= least)).all()
        require(is_valid, f"{key} is {self.header[key]}")
        return values.tolist()

    def write(self, path: FilePath | BinaryIO) -> None:
        """Write to a path or an open file. Arrays that are None are left out."""
        arrays = {name: array for name, array in self.arrays.items() if array is not None}
        destination = replacing(path) if isinstance(path, str | os.PathLike) else nullcontext(path)
        with destination as file:
            np.savez(file, format_version=FORMAT_VERSION, header=json.dumps(self.header), **arrays)


def require(condition: object, fault: str) -> None:
    """Report a fault in a file's content. `read_archive` adds which file it is."""
    if not condition:
        raise ValueError(fault)


def _members(content: bytes) -> dict[str, Array]:
    """The arrays of an `.npz` file, by name."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # A damaged directory can end early without an error, and so drop the last members.
        end_record = content[content.rfind(_END_MARK) :]
        listed = int.from_bytes(end_record[_MEMBER_COUNT], "little")
        require(len(archive.namelist()) == listed, "its directory is incomplete")
        # Only reading a member to its end checks its CRC.
        return {
            name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)))
            for name in archive.namelist()
        }


def read_archive(path: FilePath | BinaryIO, decode: Callable[[Archive], Result]) -> Result:
    """Open an archive and `decode` it. A fault in either step is a `ValueError` naming the file."""
    content = Path(path).read_bytes() if isinstance(path, str | os.PathLike) else path.read()
    try:
        arrays = _members(content)
        version = int(arrays["format_version"])
        require(version >= 1, f"its format version is {version}")
        if version <= FORMAT_VERSION:
            header = json.loads(str(arrays["header"]))
            return decode(Archive(header, arrays))
    except ImportError:  # A missing package is no fault of the file.
        raise
    except Exception as error:  # zipfile, zlib, NumPy and json each have errors of their own.
        fault = f"{error} is absent" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is not a saved posterior, or it is cut off or damaged ({fault})."
        ) from error
    raise ValueError(
        f"{path} has format version {version}, and this kronmanifold reads versions up to "
        f"{FORMAT_VERSION}. Upgrade kronmanifold to open it."
    )
