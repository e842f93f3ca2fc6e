"""What workers must know of the threading layer behind numba's ``parallel=True``.

The workqueue layer aborts the process if two threads enter it at once. The OpenMP layer ends a
process that was forked from the one that started it.
"""

import ctypes
import functools
import importlib
import sys
from typing import Any

from expcore._functions._function import Function
from expmip._problem._functions import is_instance, is_jitted, is_pointer, unwrapped

# In LLVM code: a parallel loop, and the ways to call code that is not in view, which are by an
# address, through Python, and as an argument.
_MARKS = ("numba_parallel_for", "numba.dynamic.globals", "objmode_dispatcher", "FunctionType")


def _layer() -> str | None:
    """None until parallel code is first compiled."""
    try:
        return sys.modules["numba"].threading_layer()
    except (KeyError, AttributeError, ValueError):
        return None


def restart() -> None:
    """Make the layer a forked worker's own. The worker must have forgotten its OpenMP team."""
    if _layer() == "omp":
        numba = sys.modules["numba"]
        threads = numba.get_num_threads()
        launch = sys.modules["numba.np.ufunc.omppool"].launch_threads
        ctypes.CFUNCTYPE(None, ctypes.c_int)(launch)(numba.config.NUMBA_NUM_THREADS)
        numba.set_num_threads(threads)


def is_numba(fun: Any) -> bool:
    return is_jitted(fun) or _is_cfunc(fun)


def _is_cfunc(fun: Any) -> bool:
    return is_instance(fun, "numba.core.ccallback", "CFunc")


def may_enter_workqueue(fun: Any) -> bool:
    """Of a function as the user gave it. Code that is not in view counts as parallel."""
    if "numba" not in sys.modules or isinstance(fun, Function):
        return False
    if is_pointer(fun) and not is_numba(fun):
        # Unlike the pointer to a cfunc, the function of a shared library has a name.
        return _layer() == "workqueue" and not hasattr(unwrapped(fun), "__name__")
    return _expects_workqueue() and not (is_numba(fun) and _is_serial(fun))


def _expects_workqueue() -> bool:
    """To start the layer and see would change how the user's own forks fare."""
    config = sys.modules["numba"].config
    choice = _layer() or str(config.THREADING_LAYER).lower()
    if choice != "default":
        return choice in ("workqueue", "forksafe")
    order = config.THREADING_LAYER_PRIORITY
    return not any(map(_is_installed, order[: order.index("workqueue")]))


@functools.cache
def _is_installed(layer: str) -> bool:
    try:
        importlib.import_module(f"numba.np.ufunc.{layer}pool")
    except ImportError:
        return False
    return True


def _is_serial(fun: Any) -> bool:
    if _is_cfunc(fun):
        return _is_serial_code(fun._library)
    compiled = list(fun.overloads.values())
    return bool(compiled) and all(not c.objectmode and _is_serial_code(c.library) for c in compiled)


@functools.lru_cache(maxsize=128)
def _is_serial_code(library: Any) -> bool:
    from numba.core.compiler_lock import global_compiler_lock

    # This module holds the callees too, and unlike `inspect_llvm` it survives ``cache=True``.
    with global_compiler_lock:
        code = str(library._get_module_for_linking())
    return not any(mark in code for mark in _MARKS)
