"""The journal's formats, which docs/long-runs.md describes. They must never change."""

import json
import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from expcore._evaluation._ledger import HEAD, Origin, State
from expmip._base._types import Floats

MAGIC = b"\x89EXPMIP\n"
PLAIN, WITH_GRADIENTS, WITH_EVENTS = 1, 2, 3  # the versions
_PREFIX = struct.Struct("<8sIIII")  # magic, version, variables, values a point, bytes of JSON
HEADS = np.dtype(HEAD).newbyteorder("<")  # of a record of version 3. Its text's length comes last
_STATE = 32  # the byte of a head that holds it
Event = tuple[bytes, str | None]  # as `Ledger.events` gives it
_CHECKSUM_BYTES = 4
_MOST_COLUMNS, _MOST_IDS = 2**26, 2**62
_CAUGHT = 0x7FF80000E0000001  # the bits of the NaN that is all that versions 1 and 2 keep of it


@dataclass(frozen=True)
class Header:
    n: int
    width: int  # f, its slopes, then each nonlinear row
    notes: dict[str, Any]  # whatever JSON the file holds
    slopes: int = 0  # or n
    version: int = WITH_EVENTS

    @property
    def head_size(self) -> int:
        return HEADS.itemsize if self.version == WITH_EVENTS else 0

    @property
    def record_size(self) -> int:
        """Without any text."""
        return self.head_size + 8 * (self.n + self.width) + _CHECKSUM_BYTES

    def encode(self) -> bytes:
        text = json.dumps(self.notes, sort_keys=True).encode()
        return _sealed(_PREFIX.pack(MAGIC, self.version, self.n, self.width, len(text)) + text)


@dataclass(frozen=True)
class Contents:
    """Each evaluation once: the finished ones in that order, and then those that are still out."""

    header: Header
    heads: NDArray[Any]
    rows: Floats  # x and the values
    reasons: dict[int, str]  # for failures, by the place
    end: int  # the offset after the last whole record

    @property
    def finished_rows(self) -> Floats:
        return self.rows[: np.count_nonzero(self.heads["state"] != State.PENDING)]

    @property
    def lengths(self) -> list[int | None]:
        """Of each nonlinear constraint, or None where it has only failed, and so has one column."""
        noted, header = self.header.notes.get("rows"), self.header
        is_sound = isinstance(noted, list) and all(type(k) is int and k >= 0 for k in noted)
        widths: list[int] = noted if noted and is_sound else []
        if sum(widths) != header.width - 1 - header.slopes:
            return []
        last_columns = header.n + header.slopes + np.cumsum(widths, dtype=int)
        return [
            None if width == 1 and np.isnan(self.rows[:, column]).all() else width
            for width, column in zip(widths, last_columns, strict=True)
        ]

    @property
    def scouted(self) -> int:
        """How many of the first records were made before the search, in versions 1 and 2."""
        count = self.header.notes.get("scouted")
        return count if type(count) is int and count > 0 else 0


def _sealed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")


def _is_sound(data: bytes | memoryview) -> bool:
    """The CRC of any data that ends with its own is this constant."""
    return zlib.crc32(data) == 0x2144DF1C


def encode_records(header: Header, events: Iterable[Event]) -> bytes:
    """Older versions keep only the values, and only of what has finished."""
    if header.version == WITH_EVENTS:
        return b"".join([_with_reason(*each) if each[1] else _sealed(each[0]) for each in events])
    finished = [data for data, _ in events if data[_STATE] != State.PENDING]
    return b"".join([_sealed(data[HEADS.itemsize :]) for data in finished])


def _with_reason(data: bytes, reason: str | None) -> bytes:
    text, end = _sealed(json.dumps({"reason": reason}).encode()), HEADS.itemsize
    return _sealed(data[: end - 4] + len(text).to_bytes(4, "little") + data[end:]) + text


def check_start(data: bytes, name: object) -> None:
    if not MAGIC.startswith(data[: len(MAGIC)]):
        raise ValueError(f"{name} is not an expmip journal")


def decode(data: bytes, name: object) -> Contents | None:
    """None for a journal that has no whole record."""
    check_start(data, name)
    if len(data) < _PREFIX.size:
        return None
    _, version, n, width, length = _PREFIX.unpack_from(data)
    if version not in (PLAIN, WITH_GRADIENTS, WITH_EVENTS):
        raise ValueError(
            f"{name} is a journal of format {version}, and this expmip reads formats {PLAIN} to "
            f"{WITH_EVENTS}"
        )
    start = _PREFIX.size + length + _CHECKSUM_BYTES
    text = data[_PREFIX.size : start - _CHECKSUM_BYTES]
    # JSON is ASCII, which records are not: a damaged length does not pass for a torn header.
    if len(data) < start and (not text or (text.isascii() and text.decode().isprintable())):
        return None
    notes = _notes(text) if len(data) >= start and _is_sound(data[:start]) else None
    has_slopes = notes and notes.get("gradient") if version == WITH_EVENTS else version != PLAIN
    slopes = n if has_slopes else 0
    if notes is None or not (n > 0 and width > slopes and n + width < _MOST_COLUMNS):
        raise ValueError(f"the header of the journal {name} is damaged")
    header = Header(n, width, notes, slopes, version)
    records, reasons, end = _split_records(data, start, header, name)
    if not records:
        return None
    layout = np.dtype(
        [("head", HEADS, (header.head_size // HEADS.itemsize,)), ("row", "<f8", (n + width,))]
    )
    table = np.frombuffer(b"".join(records), layout)
    rows = table["row"].astype(float)
    if version != WITH_EVENTS:
        return Contents(header, *_as_events(rows, n), end)
    return Contents(header, *_latest_events(table["head"][:, 0], rows, reasons, n, name), end)


def _notes(text: bytes) -> dict[str, Any] | None:
    try:
        notes = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return notes if isinstance(notes, dict) else None


def _split_records(
    data: bytes, start: int, header: Header, name: object
) -> tuple[list[memoryview], dict[int, str], int]:
    """The whole records without their checksums and texts, their reasons, and where they end."""
    view, size, head = memoryview(data), header.record_size, header.head_size
    records: list[memoryview] = []
    reasons = {}
    while (end := start + size) <= len(data) and _is_sound(view[start:end]):
        if head and (length := int.from_bytes(data[start + head - 4 : start + head], "little")):
            text, end = data[end : end + length], end + length
            if not (len(text) == length and _is_sound(text)):
                break
            reasons[len(records)] = str((_notes(text[:-_CHECKSUM_BYTES]) or {}).get("reason", ""))
        records.append(view[start : start + size - _CHECKSUM_BYTES])
        start = end
    # A crash tears the last record. A loss of power can also leave zeros after it.
    if data[end:].strip(b"\0"):
        raise ValueError(
            f"record {len(records) + 1} of the journal {name} is damaged. To keep the "
            f"{len(records)} before it, cut the file to {start} bytes"
        )
    return records, reasons, start


def _as_events(rows: Floats, n: int) -> tuple[NDArray[Any], Floats, dict[int, str]]:
    heads = np.zeros(len(rows), HEADS)
    heads["id"], heads["state"] = np.arange(len(rows)), State.DONE
    heads["start"] = heads["end"] = np.nan
    caught = np.flatnonzero((np.abs(rows[:, n:]).view(np.uint64) == _CAUGHT).any(axis=1))
    return heads, rows, dict.fromkeys(caught.tolist(), "an error that the journal does not name")


def _latest_events(
    heads: NDArray[Any], rows: Floats, reasons: dict[int, str], n: int, name: object
) -> tuple[NDArray[Any], Floats, dict[int, str]]:
    """Leave out the handing out of a point that has come back."""
    is_sound = (heads["state"] <= State.FAILED) & (heads["origin"] <= max(Origin))
    if not (is_sound & (heads["id"] >= 0) & (heads["id"] < _MOST_IDS)).all():
        raise ValueError(f"the journal {name} holds a record of an unknown kind")
    finished, out = np.flatnonzero(heads["state"] != State.PENDING).tolist(), {}
    if len(finished) < len(rows):
        for k, (number, state) in enumerate(heads[["id", "state"]].tolist()):
            out[key := (number, rows[k, :n].tobytes())] = k
            if state != State.PENDING:
                del out[key]
    places = np.searchsorted(finished, list(reasons)).tolist()
    order = finished + list(out.values())
    return heads[order], rows[order], dict(zip(places, reasons.values(), strict=True))
