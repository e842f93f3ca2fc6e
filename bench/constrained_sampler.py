"""The share of CPU time that is spent in the Python interpreter, or on its behalf."""

import ctypes
from collections.abc import Callable
from functools import cache

from harness import compiled

SOLVER_FOLDERS = (b"/expcore/", b"/highspy/")


class Origin(ctypes.Structure):
    """C's Dl_info."""

    _fields_ = (("file", ctypes.c_char_p), ("rest", 3 * ctypes.c_void_p))


@cache
def file_at(address: int) -> bytes:
    origin = Origin()
    ctypes.CDLL(None).dladdr(ctypes.c_void_p(address), ctypes.byref(origin))
    return origin.file or b""


def is_interpreter(stack: list[int]) -> bool:
    """NumPy and the C library count for whichever called them. In doubt, it is the interpreter."""
    interpreter = file_at(ctypes.cast(ctypes.pythonapi.Py_Initialize, ctypes.c_void_p).value)
    for file in map(file_at, stack):
        if file == interpreter:
            break
        if any(folder in file for folder in SOLVER_FOLDERS):
            return False
    return True


def interpreter_share(work: Callable[[], object]) -> float:
    sampler = compiled("constrained_sampler.c")
    count, depth = (ctypes.c_long.in_dll(sampler, name) for name in ("count", "depth"))
    first = count.value
    sampler.sample_every(ctypes.c_long(1000))
    work()
    sampler.sample_every(ctypes.c_long(0))
    stacks = (ctypes.c_size_t * depth.value * count.value).in_dll(sampler, "stacks")[first:]
    return sum(map(is_interpreter, stacks)) / len(stacks)
