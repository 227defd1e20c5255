"""The encoding, the delimiter and the header of a text table."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import zipfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from kronmanifold._data.request import Request

from .header import HEAD_ROWS, best_header

_DELIMITERS = ",\t;|"
_SNIFFED_BYTES = 2000


def decompressed(path: Path) -> bytes:
    """The content of a file, or of the one table in an archive."""
    modules: dict[str, ModuleType] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
    suffix = path.suffix.lower()
    if suffix in modules:
        return modules[suffix].decompress(path.read_bytes())
    if suffix != ".zip":
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        files = [name for name in archive.namelist() if not name.endswith("/")]
        names = [name for name in files if "__MACOSX" not in name]
        if len(names) != 1:
            raise ValueError(f"It must hold one table, and holds {len(names)} files. Unpack it.")
        return archive.read(names[0])


def _wide_encoding(start: bytes) -> str | None:
    """UTF-32 or UTF-16, if a text's first bytes show it by a mark or by their many zeros."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) / 4:
        has_zeros_second = start[1::2].count(0) > start[::2].count(0)
        return "utf-16-le" if has_zeros_second else "utf-16-be"
    return None


def _is_utf8(content: bytes) -> bool:
    if content.isascii():
        return True
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def as_utf8(content: bytes) -> bytes:
    """The text in UTF-8 with no byte-order mark."""
    encoding = _wide_encoding(content[:_SNIFFED_BYTES])
    if encoding is None:
        if _is_utf8(content):
            return content.removeprefix(codecs.BOM_UTF8)
        encoding = "cp1252"
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError:
        raise ValueError(
            "It is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
        ) from None


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")


def _records(content: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of its first line."""
    reader = csv.reader(_lines(content), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error:
        return


class Text(NamedTuple):
    """A table in UTF-8, whose header is record `position`, counted from 0."""

    content: bytes
    delimiter: str
    position: int
    header: list[str]

    @classmethod
    def sniff(cls, content: bytes, request: Request) -> "Text":
        """The text, split by the delimiter under which a header suits the request best."""
        candidates = []
        for delimiter in _DELIMITERS:
            rows = [row for _, row in itertools.islice(_records(content, delimiter), HEAD_ROWS)]
            match = best_header(rows, request)
            if match.width > 1:
                # Decimal commas split the rows into columns too, but only below the header.
                rank = match.found, -match.position, match.width
                text = cls(
                    content=content,
                    delimiter=delimiter,
                    position=match.position,
                    header=rows[match.position],
                )
                candidates.append((rank, text))
        if not candidates:
            raise ValueError("It holds no table split by commas, tabs, semicolons or bars.")
        _, best = max(candidates, key=lambda candidate: candidate[0])
        return best

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, list[str]]]:
        """The rows below the header, each with its line's number. The header is row -1."""
        first = self.position + 1
        records = _records(self.content, self.delimiter)
        return itertools.islice(records, first + start, None if stop is None else first + stop)

    def line_of(self, row: int) -> int:
        """A quoted field may span lines, so the row's position alone does not tell."""
        for line, _ in self.rows(row):
            return line
        # The records ended early, so each row is taken for one line. Lines count from 1.
        first_line = self.position + 2
        return first_line + row

    def header_offset(self) -> int:
        """The number of bytes before the header."""
        lines_above = itertools.islice(_lines(self.content), self.line_of(-1) - 1)
        return len("".join(lines_above).encode())
