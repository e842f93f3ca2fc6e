"""Makes GNU OpenMP and HiGHS forget, in a forked worker, the threads that it did not inherit.

Each keeps a pool in the thread-local storage of the thread that used it, and would wait for its
members for ever. So that storage is set back to what a new thread gets, and the library builds a
new pool. The calls that end a pool would have to run in the parent, perhaps inside the library's
own callback, and neither SciPy's HiGHS before 1.15 nor the libgomp of many wheels has them.
"""

import ctypes
import os
import platform
import re
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint16, c_uint32, c_uint64, c_void_p
from typing import Any

_OPENMP = re.compile(rb"(^|/)libgomp[.-][^/]*$")
_HIGHS = re.compile(rb"(^|/)(libhighs[.-]|highspy/_core\.|scipy/optimize/_highs(py)?/)[^/]*$")
# The user's choices, which libgomp keeps beside the pool.
_OPENMP_SETTINGS = {
    "omp_get_max_threads": "omp_set_num_threads",
    "omp_get_dynamic": "omp_set_dynamic",
    "omp_get_max_active_levels": "omp_set_max_active_levels",
}
_PT_TLS = 7


class _Segment(ctypes.Structure):
    """Elf64_Phdr."""

    _fields_ = (
        ("kind", c_uint32),
        ("flags", c_uint32),
        ("offset", c_uint64),
        ("address", c_uint64),
        ("physical_address", c_uint64),
        ("file_size", c_uint64),
        ("memory_size", c_uint64),
        ("alignment", c_uint64),
    )


class _Library(ctypes.Structure):
    """The start of dl_phdr_info."""

    _fields_ = (
        ("base", c_uint64),
        ("path", c_char_p),
        ("segments", POINTER(_Segment)),
        ("segment_count", c_uint16),
        ("loads", c_uint64),
        ("unloads", c_uint64),
        ("storage_id", c_size_t),
    )


def forget_pools() -> None:
    """Call it only in a process that has just been forked, on Linux."""
    # Elsewhere the structures differ, or `__tls_get_addr` adds an offset.
    if platform.machine() not in ("x86_64", "aarch64") or ctypes.sizeof(c_void_p) != 8:
        return
    loader = ctypes.CDLL(None)
    locate = ctypes.CFUNCTYPE(c_void_p, POINTER(c_size_t))(("__tls_get_addr", loader))
    for path, storage_id, initial in _storages(loader):
        settings = _openmp_settings(path) if _OPENMP.search(path) else []
        ctypes.memmove(locate((c_size_t * 2)(storage_id, 0)), initial, len(initial))
        for restore, value in settings:
            restore(value)


def _storages(loader: ctypes.CDLL) -> list[tuple[bytes, int, bytes]]:
    """The path of each such library, and the id and first contents of its thread-local storage."""
    found = []

    def visit(pointer: Any, size: int, _: object) -> int:
        library = pointer.contents
        path = library.path or b""
        if size >= ctypes.sizeof(_Library) and (_OPENMP.search(path) or _HIGHS.search(path)):
            for segment in library.segments[: library.segment_count]:
                if segment.kind == _PT_TLS and library.storage_id:
                    image = ctypes.string_at(library.base + segment.address, segment.file_size)
                    found.append(
                        (path, library.storage_id, image.ljust(segment.memory_size, b"\0"))
                    )
        return 0

    visitor = ctypes.CFUNCTYPE(c_int, POINTER(_Library), c_size_t, c_void_p)(visit)
    loader.dl_iterate_phdr(visitor, None)
    return found


def _openmp_settings(path: bytes) -> list[tuple[Any, int]]:
    gomp = ctypes.CDLL(os.fsdecode(path), os.RTLD_NOLOAD)
    return [(gomp[setter], gomp[getter]()) for getter, setter in _OPENMP_SETTINGS.items()]
