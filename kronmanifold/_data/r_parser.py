"""rdata's parser, taught to pass over what fitted models hold, and quick on long text vectors.

The format is that of `serialize.c` in R's sources. Each item starts with a word of flags, whose
last byte is its type.
"""

import bz2
import gzip
import lzma
import struct
from collections.abc import Callable
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data
from rdata.parser._parser import parse_r_object_info, wrap_constructor
from rdata.parser._xdr import ParserXDR

from kronmanifold._checks import optional_module
from kronmanifold._warnings import foreign_warnings

_TYPE_BYTE = 0xFF
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10

_WEAK_REFERENCE = 23
_RAW = 24
_PACKAGE = 248
_BASE_NAMESPACE = 250
_UNBOUND = 252
_NULL = 254
_REFERENCE = 255
_UNKNOWN_TO_RDATA = {_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
_CELLS_WITH_ATTRIBUTES = {RObjectType.ATTRLANG.value, RObjectType.ATTRLIST.value}
_CELLS = {RObjectType.LANG.value, RObjectType.LIST.value, *_CELLS_WITH_ATTRIBUTES}

_NOTHING = RObject(parse_r_object_info(_NULL), None, None)
_COMPACT_FORMS = {**DEFAULT_ALTREP_MAP, b"wrap_list": wrap_constructor}
_WORD = struct.Struct(">i")
_TEXT_HEADER = struct.Struct(">ii")  # flags, and the length in bytes or -1 for NA
_WORKSPACE_PREFIX_BYTES = len(b"RDX3\n")


class _BinaryParser(ParserXDR):
    """The parser of the binary format, in which R saves by default."""

    def __init__(self, content: bytes) -> None:
        super().__init__(
            memoryview(content), expand_altrep=True, altrep_constructor_dict=_COMPACT_FORMS
        )
        self._content = content

    def parse_int(self) -> int:
        """The next word, read without NumPy, since a fitted model has millions."""
        return _WORD.unpack(self.file.read(_WORD.size))[0]

    def _next_type(self) -> int:
        return self._content[self.file.tell() + _WORD.size - 1]

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> Any:
        references = [] if reference_list is None else reference_list
        kind = self._next_type()
        if kind in (_NULL, _REFERENCE):
            return self._parse_single_word(references)
        if kind == RObjectType.LIST.value:
            return self._parse_pairlist(references)
        if kind in _UNKNOWN_TO_RDATA:
            return self._skip_unknown(references)
        return super().parse_R_object(references)

    def _parse_single_word(self, references: list[Any]) -> RObject:
        """NULL, or a reference to an earlier symbol or environment: most of what code is."""
        flags = self.parse_int()
        if flags & _TYPE_BYTE == _NULL:
            return _NOTHING
        # The number counts from 1. It has a word of its own if it is too large for the flags.
        number = (flags >> 8) or self.parse_int()
        return references[number - 1]

    def _parse_pairlist(self, references: list[Any]) -> RObject:
        """A pairlist, read in a loop, since a large workspace would overflow the stack."""
        cells = []
        while self._next_type() == RObjectType.LIST.value:
            flags = self.parse_int()
            attributes = self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            entry = self.parse_R_object(references)
            cells.append((flags, attributes, tag, entry))
        rest = self.parse_R_object(references)
        for flags, attributes, tag, entry in reversed(cells):
            rest = RObject(parse_r_object_info(flags), (entry, rest), attributes, tag)
        return rest

    def _skip_unknown(self, references: list[Any]) -> RObject:
        flags = self.parse_int()
        kind = flags & _TYPE_BYTE
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if kind == _PACKAGE:
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_PACKAGE, _WEAK_REFERENCE):
            references.append(_NOTHING)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return _NOTHING

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        """Pass over compiled code. rdata misreads that of a function among its constants."""
        self.parse_int()  # how many cells are shared
        self._skip_code(reference_list)

    def _skip_code(self, references: list[Any]) -> None:
        self.parse_R_object(references)  # the instructions
        for _ in range(self.parse_int()):
            kind = self.parse_int()
            if kind == RObjectType.BCODE.value:
                self._skip_code(references)
            else:
                self._skip_constant(kind, references)

    def _skip_constant(self, kind: int, references: list[Any]) -> None:
        """Calls are chains of cells in a form of their own. All else is an ordinary item."""
        while kind in _CELLS or kind == RObjectType.BCREPDEF.value:
            if kind == RObjectType.BCREPDEF.value:
                self.parse_int()  # its place among the shared cells
                kind = self.parse_int()
            if kind in _CELLS_WITH_ATTRIBUTES:
                self.parse_R_object(references)
            self.parse_R_object(references)  # the tag
            self._skip_constant(self.parse_int(), references)
            kind = self.parse_int()
        if kind == RObjectType.BCREPREF.value:
            self.parse_int()
        else:
            self.parse_R_object(references)

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> list[Any]:
        length = self.parse_int()
        if length and self._next_type() == RObjectType.CHAR.value:
            return self._parse_texts(length)
        return [self.parse_R_object(reference_list) for _ in range(length)]

    def _parse_texts(self, length: int) -> list[RObject]:
        """A character vector. Equal texts share one object, as labels repeat."""
        start = self.file.tell()
        known: dict[bytes, RObject] = {}
        items = []
        for _ in range(length):
            flags, size = _TEXT_HEADER.unpack_from(self._content, start)
            stop = start + _TEXT_HEADER.size + max(size, 0)
            record = self._content[start:stop]
            if record not in known:
                text = record[_TEXT_HEADER.size :] if size >= 0 else None
                known[record] = RObject(parse_r_object_info(flags), text, None)
            items.append(known[record])
            start = stop
        self.file.seek(start)
        return items


def _decompress_zstd(content: bytes) -> bytes:
    decompressor = optional_module("zstandard", "data").ZstdDecompressor()
    return decompressor.decompressobj(read_across_frames=True).decompress(content)


def parse(content: bytes) -> RObject:
    """The tree of R objects in a file's bytes."""
    decompressors: dict[bytes, Callable[[bytes], bytes]] = {
        b"\x1f\x8b": gzip.decompress,
        b"BZh": bz2.decompress,
        b"\xfd7zXZ": lzma.decompress,
        b"\x28\xb5\x2f\xfd": _decompress_zstd,
    }
    for magic, decompress in decompressors.items():
        if content.startswith(magic):
            content = decompress(content)
    body = content[_WORKSPACE_PREFIX_BYTES:] if content.startswith(b"RD") else content
    with foreign_warnings("ignore", UserWarning):
        if body.startswith(b"X\n"):
            return _BinaryParser(body[2:]).parse_all().object
        # Other formats, such as ASCII, are left to rdata.
        return parse_data(content).object
