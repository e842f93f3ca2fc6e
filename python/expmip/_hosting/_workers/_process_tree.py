"""Ends a worker together with every program that it has started."""

import contextlib
import ctypes
import os
import signal
import struct
import sys
import warnings
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_JOB_OBJECT_EXTENDED_LIMIT_INFORMATION = 9
_JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE = 0x2000


def become_root() -> None:
    """In a worker: keep its programs apart from the run's, and within reach."""
    if sys.platform == "win32":
        _enter_job_object()
    else:
        os.setsid()
    if sys.platform == "linux":  # a program whose parent has ended then becomes this one's child
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


if sys.platform == "win32":

    def _enter_job_object() -> None:
        """Its programs inherit the job, and Windows ends them as its only handle closes with it."""
        kernel, handle = ctypes.WinDLL("kernel32"), ctypes.c_void_p
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = handle
        job = handle(kernel.CreateJobObjectW(None, None))
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, whose flags follow two limits on time.
        limits = ctypes.create_string_buffer(struct.calcsize("2q I 2N I N 2I 6Q 4N"))
        struct.pack_into("2q I", limits, 0, 0, 0, _JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE)
        kind = _JOB_OBJECT_EXTENDED_LIMIT_INFORMATION
        if not (
            kernel.SetInformationJobObject(job, kind, limits, len(limits))
            and kernel.AssignProcessToJobObject(job, handle(kernel.GetCurrentProcess()))
        ):
            message = "Windows refused a job object, so a worker's programs may outlive it"
            warnings.warn(message, RuntimeWarning, stacklevel=1)


def kill_tree(root: int) -> None:
    """`root` has called `become_root`, or has yet to start anything. It may be this process.

    On Windows there is nothing to do but to end `root`, which is left to the caller.
    """
    if sys.platform != "win32":
        kill_programs(root)
        _send(-root, signal.SIGKILL)


def kill_programs(root: int) -> None:
    """All but this process, even those that have left the root's group. On Linux alone."""
    if sys.platform != "linux":
        return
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
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, ValueError):
            _, parent, _, session = path.read_bytes().rpartition(b")")[2].split()[:4]
            if root in (int(parent), int(session)) or int(parent) in known:
                members.add(int(path.parent.name))
    return members
