"""Ends a worker together with every program that it has started."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36


def become_root() -> None:
    """In a worker: keep its programs apart from the run's, and within reach."""
    if sys.platform != "win32":
        os.setsid()
    if sys.platform == "linux":  # a program whose parent has ended then becomes this one's child
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def kill_tree(root: int) -> None:
    """`root` has called `become_root`, or has yet to start anything. It may be this process."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(root)], capture_output=True)
        return
    kill_programs(root)
    _send(-root, signal.SIGKILL)


def kill_programs(root: int) -> None:
    """All but this process, even those that have left the root's group. On Linux alone."""
    stopped: set[int] = set()
    # A stopped process cannot start another while the list is made.
    while found := _members(root, stopped) - stopped - {os.getpid()}:
        for pid in found:
            _send(pid, signal.SIGSTOP)
        stopped |= found
    for pid in stopped:
        _send(pid, signal.SIGKILL)


def _send(pid: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(pid, number)


def _members(root: int, known: set[int]) -> set[int]:
    """Those in the root's session, and the children of it or of the known."""
    members = set()
    for path in Path("/proc").glob("[0-9]*/stat") if sys.platform == "linux" else ():
        with contextlib.suppress(OSError, ValueError):
            _, parent, _, session = path.read_bytes().rpartition(b")")[2].split()[:4]
            if root in (int(parent), int(session)) or int(parent) in known:
                members.add(int(path.parent.name))
    return members
