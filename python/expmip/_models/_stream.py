"""The records of an .nl file, in its text and its binary encoding.

A record is an optional letter and then fields, whose layout is spelt with one code each:
``i`` an integer, ``h`` a short integer, ``d`` a finite number, ``D`` a number that may be
infinite, and ``s`` a name.
"""

import codecs
import io
import math
import struct
from abc import ABC, abstractmethod
from typing import Any, NoReturn

Field = Any  # an int, a float or a str, as its code says; a type checker cannot read a layout


def without_byte_order_mark(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


class Stream(ABC):
    @abstractmethod
    def letter(self) -> str:
        """The letter that opens the next record, or "" at the end of the file."""

    @abstractmethod
    def fields(self, layout: str) -> list[Field]:
        """The rest of the record that letter() opened, or else all of the next one."""

    @abstractmethod
    def fail(self, problem: str) -> NoReturn:
        """Raises a ValueError that points at the current record."""

    def index(self, value: int, count: int, what: str) -> int:
        if not 0 <= value < count:
            self.fail(f"{what} {value} is out of range: the header declares {count}")
        return value

    def _number(self, value: float, code: str) -> float:
        if not (math.isfinite(value) or (code == "D" and math.isinf(value))):
            self.fail(f"expected a finite number, found {value}")
        return value


class TextStream(Stream):
    """One record a line. Comments and blank lines are skipped."""

    def __init__(self, data: bytes, source: str) -> None:
        self._lines = io.BytesIO(data)
        self._source = source
        self._line_number = 0
        self._rest: bytes | None = None  # of the line that letter() opened

    @property
    def offset(self) -> int:
        return self._lines.tell()

    def letter(self) -> str:
        line = self._next_line()
        self._rest = line[1:]
        return line[:1].decode("latin-1")

    def words(self) -> list[bytes]:
        line, self._rest = self._rest, None
        if line is None and not (line := self._next_line()):
            self.fail("the file ends too early")
        return line.split()

    def fields(self, layout: str) -> list[Field]:
        words = self.words()
        if len(words) != len(layout):
            self.fail(f"expected {len(layout)} field(s), found {_quoted(b' '.join(words))}")
        return list(map(self.parse, words, layout))

    def parse(self, word: bytes, code: str) -> Field:
        if code == "s":
            return word.decode("latin-1")
        try:
            # Python would read 1_0 as 10.
            value = (int if code in "ih" else float)(word.replace(b"_", b"?"))
        except ValueError:
            if not (word.isascii() and word.decode().isprintable()):
                self.fail(f"{_quoted(word)} holds a control or non-ASCII character")
            self.fail(f"expected {'an integer' if code in 'ih' else 'a number'}: {_quoted(word)}")
        return value if code in "ih" else self._number(value, code)

    def fail(self, problem: str) -> NoReturn:
        raise ValueError(f"{self._source}, line {max(self._line_number, 1)}: {problem}") from None

    def _next_line(self) -> bytes:
        for line in self._lines:
            self._line_number += 1
            if content := line.partition(b"#")[0].strip():
                # "3 1" may be all that is left of "3 12", and nothing else would tell.
                if not line.endswith(b"\n") and b"#" not in line:
                    self.fail("no line end: the file may be cut short. If it is whole, add one")
                return content
        return b""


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
        return value if code in "ih" else self._number(value, code)

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._offset:
            self.fail("the file ends too early")
        self._offset += size
        return self._data[self._offset - size : self._offset]


def _quoted(text: bytes) -> str:
    return ascii(text[:40].decode("latin-1"))
