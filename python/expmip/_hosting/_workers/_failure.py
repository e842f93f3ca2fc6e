"""An exception as a value, which can cross from one process to another."""

import traceback
from dataclasses import dataclass

from expmip._hosting._workers import _pickling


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
            return _load_failure, (_pickling.dumps(self.error), text)
        except Exception:
            return _load_failure, (b"", text)

    def exception(self) -> BaseException:
        if self.remote_traceback:
            self.error.__cause__ = WorkerTraceback(self.remote_traceback)
        return self.error


def _load_failure(pickled: bytes, text: str) -> Failure:
    try:
        return Failure(_pickling.loads(pickled), text)
    except Exception:
        reason = f"a worker raised an exception that cannot be pickled:{text}"
        return Failure(RuntimeError(reason.rstrip()))
