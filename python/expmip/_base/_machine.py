"""The memory and the cores that this process may use, which a container's cgroups can limit."""

import ctypes
import functools
import math
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
_NEGLIGIBLE_BYTES = 2**25  # less than the interpreter needs, so not worth reading the limits for


def fills_memory(size: float) -> bool:
    """Whether so many bytes are half of what the process may use.

    Rather than refuse an allocation, Linux kills a process that outgrows memory, and Windows and
    macOS swap until nothing moves.
    """
    return size > _NEGLIGIBLE_BYTES and 2 * size > _memory_at(int(time.monotonic()))


@functools.lru_cache(maxsize=1)
def _memory_at(second: int) -> float:
    return usable_memory()


def usable_memory(root: Path = _ROOT) -> float:
    """In bytes, or inf if unknown. It reads several files, so ask once for a run."""
    limits = [_physical_memory()]
    for group in _groups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _positive_numbers(_read(group / name))
        # Version 1 also tells the limit of the ancestors that a container cannot see.
        for line in _read(group / "memory.stat").splitlines():
            if line.startswith("hierarchical_memory_limit "):
                limits += _positive_numbers(line)
    return min(limits)


def usable_cores(root: Path = _ROOT) -> int:
    """A quota of CPU time counts as the cores that it takes to spend it."""
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _groups("cpu", root):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match _positive_numbers(" ".join(_read(group / name) for name in names)):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    return min(counts)


def _physical_memory() -> float:
    if sys.platform == "win32":
        # MEMORYSTATUSEX is 64 bytes. It starts with its own size, and has ullTotalPhys at byte 8.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status) else math.inf
    try:
        pages, page_size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return pages * page_size if min(pages, page_size) > 0 else math.inf


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's cgroup and of its ancestors, in versions 1 and 2."""
    paths = {}  # by the type of file system
    for names, path in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _read(root / "proc/self/cgroup")):
        if not names or controller in names.split(","):
            paths["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mount = r"(?m)^\S+ \S+ \S+ (\S+) /(\S*) .* - (cgroup2?) \S* (\S+)$"
    for top, folder, kind, options in re.findall(mount, _read(root / "proc/self/mountinfo")):
        if kind not in paths or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container's mount often shows only the subtree under `top`.
        if paths[kind].is_relative_to(_unescaped(top)):
            below = paths[kind].relative_to(_unescaped(top))
            if ".." not in below.parts:
                yield from (root / _unescaped(folder) / step for step in (below, *below.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _positive_numbers(text: str) -> list[int]:
    """This leaves out "max" and -1, which stand for no limit."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]
