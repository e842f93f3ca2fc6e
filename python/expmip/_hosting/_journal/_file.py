"""The file of ``checkpoint=``: locked for one run, read once, and then only appended to."""

import contextlib
import errno
import logging
import math
import os
import shutil
import stat
import sys
import threading
import time
import weakref
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from expcore._evaluation._ledger import HEAD
from expmip._base._warnings import warn
from expmip._hosting._journal._code_marks import MARKS
from expmip._hosting._journal._format import (
    MAGIC,
    Contents,
    Event,
    Header,
    check_start,
    decode,
    encode_records,
)

_log = logging.getLogger("expmip")
# Written data survives the process. Only against a loss of power must it reach the disk.
_SYNC_SECONDS = 2.0

if sys.platform == "win32":
    import msvcrt

    def _lock(file: BinaryIO) -> None:
        # A locked byte cannot be read, so this one lies far past the data.
        file.seek(2**40)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    _locked_files: weakref.WeakSet = weakref.WeakSet()

    def _lock(file: BinaryIO) -> None:
        _locked_files.add(file)
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _close_inherited() -> None:
        """A forked worker would share the lock, and hold it after the run is killed."""
        for file in list(_locked_files):
            file.close()

    os.register_at_fork(after_in_child=_close_inherited)


def _sync(file: BinaryIO) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's own cache
        with contextlib.suppress(OSError):  # not every file system has it
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # the file system has no such call
            raise


class JournalChanged(Exception):
    """Its argument is the path."""


class Journal:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r:.80}")
        self.path = os.fsdecode(path)
        if os.path.exists(path) and not stat.S_ISREG(os.stat(path).st_mode):
            raise ValueError(f"checkpoint must name a regular file, and {self.path} is none")
        self._real_path = os.path.realpath(self.path)  # the program may change its folder
        self._writing = threading.Lock()
        self._synced_at = time.monotonic()
        self._open()
        try:
            self._file.seek(0)
            start = self._file.read(len(MAGIC))
            check_start(start, self.path)
            self.contents = decode(start + self._file.readall(), self.path)
        except BaseException:
            self._file.close()
            raise

    def _open(self) -> None:
        self._file = open(self._real_path, "a+b", buffering=0)  # noqa: SIM115 (`__exit__` closes it)
        try:
            _lock(self._file)
        except (BlockingIOError, PermissionError):
            self._file.close()
            reason = "the journal is in use by another run"
            raise BlockingIOError(errno.EAGAIN, reason, self.path) from None
        except OSError as error:  # some network file systems have no locks
            warn(f"the journal {self.path} cannot be locked: {error}")

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, *_: object) -> None:
        if not self._file.closed:
            self._closed_size = os.fstat(self._file.fileno()).st_size
            self._file.close()

    def reopen(self) -> None:
        """Raises `JournalChanged` if another run has written to it in the meantime."""
        self._open()
        if os.fstat(self._file.fileno()).st_size != self._closed_size:
            self._file.close()
            raise JournalChanged(self._real_path)

    def begin(self, header: Header) -> Contents | None:
        """Check that the journal is of this problem, and hand over what it holds."""
        contents, self.contents = self.contents, None
        if contents is None:
            self._header = header
            self._file.truncate(0)
            self._write(header.encode())
            return None
        self._compare(contents.header, header)
        self._header = contents.header  # an older version stays what it is
        if os.fstat(self._file.fileno()).st_size > contents.end:
            _log.info("dropping the torn end of the journal %s", self.path)
            self._file.truncate(contents.end)
        _log.info("resuming from %d evaluations in %s", len(contents.finished_rows), self.path)
        return contents

    def widen(self, header: Header, events: list[Event]) -> None:
        """Write it anew with more columns. Until now, every evaluation has failed."""
        old = self._header
        if old.version != header.version:
            notes = header.notes | {"scouted": old.notes.get("scouted", 0)}
            header = replace(header, notes=notes, version=old.version)
        self._header = header
        data = header.encode() + self._encoded(events)
        if not (events and self._is_replaced_by(data)):
            self._file.truncate(0)
            self._write(data)

    def _is_replaced_by(self, data: bytes) -> bool:
        """In one step, so that neither a kill nor a full disk loses the old records."""
        draft = Path(f"{self._real_path}.{os.getpid()}.tmp")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                _sync(file)
            shutil.copymode(self._real_path, draft)
            self._file.close()  # Windows replaces no open file
            try:
                draft.replace(self._real_path)
            finally:
                self._open()
        except PermissionError:  # to write in its folder
            return False
        finally:
            draft.unlink(missing_ok=True)
        return True

    def _compare(self, old: Header, new: Header) -> None:
        was, now = old.notes.get("problem"), new.notes["problem"]
        was = was if isinstance(was, dict) else {}
        parts = [part for part in {**now, **was} if was.get(part) != now.get(part)]
        if old.n != new.n:
            self.refuse(f"it has {old.n} variables, not {new.n}")
        if old.slopes != new.slopes:
            self.refuse(f"it was begun with{'' if old.slopes else 'out'} jac")
        if parts or old.width != new.width:
            self.refuse(f"it differs in its {', '.join(parts or ['nonlinear constraints'])}")
        same_python = old.notes.get("python") == new.notes["python"]
        mark = next((key for key in MARKS if key in old.notes), "code")
        if same_python and old.notes.get(mark) != new.notes[mark]:
            warn(
                f"the code of the functions has changed since {self.path} was begun. Its values "
                "are reused: delete it if they no longer hold"
            )

    def refuse(self, reason: str) -> None:
        raise ValueError(
            f"{self.path} is the journal of another problem: {reason}. Use another path, or "
            "delete the file"
        )

    def append(self, events: list[Event]) -> None:
        """Any thread may call it."""
        with self._writing:
            self._write(self._encoded(events))

    def _encoded(self, events: list[Event]) -> bytes:
        header = self._header
        if header.notes.get("maximise") or sys.byteorder != "little":
            layout = np.dtype([*HEAD, ("row", float, header.n + header.width)])
            table = np.frombuffer(b"".join(data for data, _ in events), layout).copy()
            table["row"][:, header.n] *= -1 if header.notes.get("maximise") else 1
            table = table.astype(layout.newbyteorder("<"))
            events = [(table[k].tobytes(), reason) for k, (_, reason) in enumerate(events)]
        return encode_records(header, events)

    def _write(self, data: bytes) -> None:
        written = 0
        try:
            while written < len(data):
                written += self._file.write(data[written:])
            if time.monotonic() > self._synced_at + _SYNC_SECONDS:
                written = 0  # the records are whole, whatever happens now
                _sync(self._file)
                self._synced_at = time.monotonic()
        except OSError as error:
            if written:
                self._file.truncate(os.fstat(self._file.fileno()).st_size - written)
            reason = f"{error.strerror}. What the journal holds so far is whole"
            raise OSError(error.errno, reason, self.path) from None

    def sync(self) -> None:
        self._synced_at = -math.inf
        self._write(b"")
