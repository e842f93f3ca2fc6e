"""The encodings of an .nl file other than plain text, which the core's `TextStream` reads."""

import codecs
import struct
from typing import Any, NoReturn

from expcore._functions._expressions import Stream

Field = Any  # an int, a float or a str, as its code says; a type checker cannot read a layout


def without_byte_order_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


class BinaryStream(Stream):
    """Records packed without gaps, from `offset` on. `byte_order` is "<" or ">"."""

    def __init__(self, data: bytes, source: str, offset: int, byte_order: str) -> None:
        self._data = data
        self._source = source
        self._offset = self._last_read = offset
        self._formats = {code: struct.Struct(byte_order + code.lower()) for code in "ihdD"}

    def letter(self) -> str:
        self._last_read = self._offset
        return self._take(1).decode("latin-1") if self._offset < len(self._data) else ""

    def fields(self, layout: str) -> list[Field]:
        self._last_read = self._offset
        return list(map(self._field, layout))

    def fail(self, problem: str) -> NoReturn:
        raise ValueError(f"{self._source}, offset {self._last_read}: {problem}")

    def _field(self, code: str) -> Field:
        if code == "s":
            return self._take(self._field("i")).decode("latin-1")
        form = self._formats[code]
        (value,) = form.unpack(self._take(form.size))
        return value if code in "ih" else self.number(value, code)

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._offset:
            self.fail("the file ends too early")
        self._offset += size
        return self._data[self._offset - size : self._offset]
