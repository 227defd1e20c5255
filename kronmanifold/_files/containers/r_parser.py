"""rdata's parser, taught to pass over what fitted models hold, and quick on long text vectors."""

import bz2
import gzip
import lzma
import struct
from typing import Any

from rdata import parser
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from ..._warnings import foreign_warnings

_DECOMPRESS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_CHAR, _WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 9, 23, 24, 248, 250, 252
_UNKNOWN_TO_RDATA = {_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
_NULL, _HAS_ATTRIBUTES = 254, 1 << 9
_two_ints = struct.Struct(">ii").unpack_from


class _Parser(ParserXDR):
    def __init__(self, content: bytes) -> None:
        constructors = parser.DEFAULT_ALTREP_MAP
        super().__init__(
            memoryview(content), expand_altrep=True, altrep_constructor_dict=constructors
        )
        self._content = content

    def _next_type(self) -> int:
        return self._content[self.file.tell() + 3]

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> Any:
        is_bytecode = info_int is not None and parser.RObjectType(info_int) in BYTECODE_SPECIAL_SET
        if is_bytecode or (kind := self._next_type()) not in _UNKNOWN_TO_RDATA:
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        flags, nothing = self.parse_int(), parser.RObject(parse_r_object_info(_NULL), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        if kind == _PACKAGE:
            self.parse_int()
            self._parse_vector_value(reference_list)
        if kind in (_PACKAGE, _WEAK_REFERENCE):
            reference_list.append(nothing)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(reference_list, bytecode_rep_list)
        return nothing

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> list[Any]:
        length = self.parse_int()
        if not length or self._next_type() != _CHAR:
            return [self.parse_R_object(reference_list, bytecode_rep_list) for _ in range(length)]
        content, start, items = self._content, self.file.tell(), []
        known: dict[bytes, Any] = {}
        for _ in range(length):
            flags, size = _two_ints(content, start)
            stop = start + 8 + max(size, 0)
            if (item := known.get(record := content[start:stop])) is None:
                text = record[8:] if size >= 0 else None
                item = known[record] = parser.RObject(parse_r_object_info(flags), text, None)
            items.append(item)
            start = stop
        self.file.seek(start)
        return items


def parse(content: bytes) -> Any:
    """The tree of R objects."""
    for magic, module in _DECOMPRESS.items():
        if content.startswith(magic):
            content = module.decompress(content)
    body = content[5:] if content.startswith(b"RD") else content  # A workspace has a prefix.
    with foreign_warnings("ignore", UserWarning):
        if body.startswith(b"X\n"):
            return _Parser(body[2:]).parse_all().object
        return parser.parse_data(content).object
