"""The journal's formats, which docs/long-runs.md describes. They must never change."""

import json
import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from expmip._base._types import Floats

MAGIC = b"\x89EXPMIP\n"
PLAIN, WITH_GRADIENTS = 1, 2  # the versions
_PREFIX = struct.Struct("<8sIIII")  # magic, version, variables, values a point, bytes of JSON
_CHECKSUM_BYTES = 4
_MOST_COLUMNS = 2**26


@dataclass(frozen=True)
class Header:
    n: int
    width: int  # f, its slopes, then each nonlinear row
    notes: dict[str, Any]  # whatever JSON the file holds
    slopes: int = 0  # or n

    @property
    def record_size(self) -> int:
        return 8 * (self.n + self.width) + _CHECKSUM_BYTES

    def encode(self) -> bytes:
        text = json.dumps(self.notes, sort_keys=True).encode()
        version = WITH_GRADIENTS if self.slopes else PLAIN
        return _sealed(_PREFIX.pack(MAGIC, version, self.n, self.width, len(text)) + text)


@dataclass(frozen=True)
class Contents:
    header: Header
    rows: Floats  # x and the values, for each record
    end: int  # the offset after the last whole record


def _sealed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")


def _is_sound(data: bytes | memoryview) -> bool:
    """The CRC of any data that ends with its own is this constant."""
    return zlib.crc32(data) == 0x2144DF1C


def encode_records(header: Header, doubles: bytes) -> bytes:
    size = header.record_size - _CHECKSUM_BYTES
    return b"".join([_sealed(doubles[k : k + size]) for k in range(0, len(doubles), size)])


def check_start(data: bytes, name: object) -> None:
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise ValueError(f"{name} is not an expmip journal")


def decode(data: bytes, name: object) -> Contents | None:
    """None for a journal that ends within its header, and so holds nothing."""
    check_start(data, name)
    if len(data) < _PREFIX.size:
        return None
    _, version, n, width, length = _PREFIX.unpack_from(data)
    if version not in (PLAIN, WITH_GRADIENTS):
        raise ValueError(
            f"{name} is a journal of format {version}, and this expmip reads formats {PLAIN} and "
            f"{WITH_GRADIENTS}"
        )
    start = _PREFIX.size + length + _CHECKSUM_BYTES
    text = data[_PREFIX.size : start - _CHECKSUM_BYTES]
    # JSON is ASCII, which records are not: a damaged length does not pass for a torn header.
    if len(data) < start and (not text or (text.isascii() and text.decode().isprintable())):
        return None
    notes = _notes(text) if len(data) >= start and _is_sound(data[:start]) else None
    slopes = n if version == WITH_GRADIENTS else 0
    if notes is None or not (n > 0 and width > slopes and n + width < _MOST_COLUMNS):
        raise ValueError(f"the header of the journal {name} is damaged")
    header = Header(n, width, notes, slopes)
    count = _count_records(data, start, header.record_size, name)
    table = np.ndarray((count, n + width), "<f8", data, start, (header.record_size, 8))
    return Contents(header, table.astype(float, order="C"), start + count * header.record_size)


def _notes(text: bytes) -> dict[str, Any] | None:
    try:
        notes = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return notes if isinstance(notes, dict) else None


def _count_records(data: bytes, start: int, size: int, name: object) -> int:
    view, end = memoryview(data), start
    while end + size <= len(data) and _is_sound(view[end : end + size]):
        end += size
    count = (end - start) // size
    # A crash tears the last record. A loss of power can also leave zeros after it.
    if data[end + size :].strip(b"\0"):
        raise ValueError(
            f"record {count + 1} of the journal {name} is damaged. To keep the {count} before it, "
            f"cut the file to {end} bytes"
        )
    return count
