"""Points C's ``stdout`` at the null device, as HiGHS has stray ``printf`` calls."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Iterator


class _CStdout:
    """The file descriptor is left alone, so Python's output from other threads still appears."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._stream: ctypes.c_void_p | None = None
        self._saved: int | None = None
        self._null: int | None = None

    def _open(self) -> None:
        if sys.platform == "win32":
            return
        libc = ctypes.CDLL(None)
        # Only these two C libraries let a program assign to the variable.
        if sys.platform == "darwin" or hasattr(libc, "gnu_get_libc_version"):
            libc.fopen.restype = ctypes.c_void_p
            self._null = libc.fopen(os.devnull.encode(), b"we")
            symbol = "__stdoutp" if sys.platform == "darwin" else "stdout"
            self._stream = ctypes.c_void_p.in_dll(libc, symbol) if self._null else None

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        with self._lock:
            if self._stream is None:
                self._open()
            self._users += 1
            if self._users == 1 and self._stream is not None:
                self._saved, self._stream.value = self._stream.value, self._null
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0 and self._stream is not None:
                    self._stream.value = self._saved


muted = _CStdout().muted
