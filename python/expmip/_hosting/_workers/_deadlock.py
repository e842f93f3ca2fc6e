"""Tells when a forked worker waits for a thread that it did not inherit. On Linux alone."""

import platform
from pathlib import Path

_FUTEX_CALL = {"x86_64": "202", "aarch64": "98"}.get(platform.machine())
_FUTEX_PRIVATE = 128


def seems_deadlocked(pid: int | None) -> bool:
    """Whether a worker's threads all wait for each other, but for the one that watches the parent.

    The threads are not seen at one instant, so ask several times. A signal may still end the wait.
    """
    threads = Path(f"/proc/{pid}/task")
    try:
        return (
            _waits_for_a_thread(threads / str(pid))
            and sum(not _waits_for_a_thread(thread) for thread in threads.iterdir()) == 1
        )
    except OSError:
        return False


def _waits_for_a_thread(thread: Path) -> bool:
    """Whether it sleeps on a futex that no other process can wake, with no timeout that counts.

    JAX wakes now and then to look for Ctrl-C, and waits again. It uses the plain FUTEX_WAIT,
    which the timed waits of Python and glibc do not.
    """
    match (thread / "syscall").read_text().split():
        case [call, _, code, _, timeout, *_] if call == _FUTEX_CALL:
            operation = int(code, 16)
            is_endless = timeout == "0x0" or operation == _FUTEX_PRIVATE
            return is_endless and bool(operation & _FUTEX_PRIVATE)
    return False
