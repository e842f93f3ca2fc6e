"""An exception as a value, which can cross from one process to another."""

import contextlib
import io
import pickle
import sys
import traceback
from dataclasses import dataclass
from typing import Any


class WorkerTraceback(Exception):
    """The traceback, as text, of an exception in another process."""


@dataclass(frozen=True)
class Failure:
    """Pools lose some exceptions that are raised, such as SystemExit."""

    error: BaseException
    remote_traceback: str = ""

    def __reduce__(self) -> tuple:
        text = self.remote_traceback or "\n" + "".join(traceback.format_exception(self.error))
        try:
            _Pickler(file := io.BytesIO()).dump(self.error)
            return _load_failure, (file.getvalue(), text)
        except Exception:
            return _load_failure, (b"", text)

    def exception(self) -> BaseException:
        if self.remote_traceback:
            self.error.__cause__ = WorkerTraceback(self.remote_traceback)
        return self.error


class _Pickler(pickle.Pickler):
    """Dask and loky give a worker copies of a script's classes, which pickle cannot look up."""

    def persistent_id(self, value: Any) -> tuple[str, str, bytes] | None:
        if not isinstance(value, type) or _pickled_by("pickle", value):
            return None
        return value.__module__, value.__qualname__, _pickled_by("cloudpickle", value)


def _pickled_by(module: str, value: type) -> bytes:
    with contextlib.suppress(Exception):
        return sys.modules[module].dumps(value)
    return b""


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, reference: tuple[str, str, bytes]) -> Any:
        # cloudpickle finds the original of a nested class too, but overwrites its methods.
        module, name, copy = reference
        named = getattr(sys.modules.get(module), name, None)
        return named if isinstance(named, type) else pickle.loads(copy)


def _load_failure(pickled: bytes, text: str) -> Failure:
    try:
        return Failure(_Unpickler(io.BytesIO(pickled)).load(), text)
    except Exception:
        reason = f"a worker raised an exception that cannot be pickled:{text}"
        return Failure(RuntimeError(reason.rstrip()))
