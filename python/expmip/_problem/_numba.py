"""Wraps an ``@njit`` function in a C callback, so that calling it needs no Python."""

import functools
import logging
import weakref
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from expcore._functions._function import JitFunction

_log = logging.getLogger("expmip")
_DOUBLES = types.CPointer(types.float64)
_NO_ARGS = numba.typeof(())
_SIGNATURE = types.intc(types.intc, _DOUBLES, types.intc, _DOUBLES, types.uintp)


def jit_function(function: JitFunction) -> JitFunction:
    dispatcher, args, label = function.fun, function.args, function.label
    try:
        args_type = numba.typeof(args) if args else _NO_ARGS
        wrapper = _wrapper(dispatcher, args_type)
        packed = _packed(args, args_type)
    except Exception as error:  # numba has many ways to say that it lacks a feature
        # Called from Python, it either works or raises an error about the user's own code.
        _log.info("%s is called through Python, as numba cannot wrap it: %s", label, error)
        return function
    function.bind(wrapper.address, packed.ctypes.data, (wrapper, packed))
    return function


def _packed(args: tuple, args_type: Any) -> Any:
    """The arguments as data. As constants they would cost a compilation a run.

    They are in the form in which compiled functions pass them, where a record is a pointer
    into the Python object. So `args` must live as long as the result.
    """
    if not args:
        return np.zeros(1, np.int64)
    words, pack, release = _packing(args_type)
    packed = np.zeros(words, np.int64)
    pack(packed.ctypes.data, args)
    weakref.finalize(packed, release, packed.ctypes.data).atexit = False
    return packed


@functools.lru_cache(maxsize=128)
def _packing(args_type: Any) -> tuple[int, Any, Any]:
    """All is compiled here, since a finalizer may run in the middle of another compilation."""

    @intrinsic
    def store(_: Any, address: Any, args: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            context.nrt.incref(builder, args_type, values[1])
            builder.store(values[1], _slot(context, builder, args_type, values[0]), align=8)

        return types.void(address, args), generate

    @intrinsic
    def drop(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            args = builder.load(_slot(context, builder, args_type, values[0]), align=8)
            context.nrt.decref(builder, args_type, args)

        return types.void(address), generate

    pack = numba.njit(types.void(types.uintp, args_type))(lambda at, args: store(at, args))
    release = numba.njit(types.void(types.uintp))(lambda at: drop(at))
    size = pack.targetctx.get_abi_sizeof(pack.targetctx.get_value_type(args_type))
    return size // 8 + 1, pack, release


def _slot(context: Any, builder: Any, args_type: Any, address: Any) -> Any:
    return builder.inttoptr(address, context.get_value_type(args_type).as_pointer())


@functools.lru_cache(maxsize=128)
def _wrapper(dispatcher: Any, args_type: Any) -> Any:
    @intrinsic
    def unpack(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            args = builder.load(_slot(context, builder, args_type, values[0]), align=8)
            context.nrt.incref(builder, args_type, args)
            return args

        return args_type(address), generate

    @numba.njit
    def call(n: Any, x: Any, m: Any, out: Any, packed: Any) -> Any:
        result = dispatcher(numba.carray(x, n).copy(), *unpack(packed))
        return _write(result, numba.carray(out, m))

    def guarded(n: Any, x: Any, m: Any, out: Any, packed: Any) -> Any:
        try:
            return 0 if call(n, x, m, out, packed) else 1
        except Exception:
            return 1

    return numba.cfunc(_SIGNATURE)(guarded)


def _write(result: Any, out: Any) -> bool:
    """Copy a function's result to `out`, if it has that length. Compiled code only."""
    raise NotImplementedError


@overload(_write, strict=False)
def _write_for(result: Any, out: Any) -> Any:
    real = types.Float | types.Integer | types.Boolean

    def write_scalar(result: Any, out: Any) -> bool:
        out[:] = result
        return out.size == 1 or np.isnan(result * 1.0)

    def write_vector(result: Any, out: Any) -> bool:
        values = np.asarray(result).ravel()
        for index in range(min(values.size, out.size)):
            out[index] = values[index]
        return values.size == out.size

    def write_pair(result: Any, out: Any) -> bool:
        out[0] = result[0]
        return _write(result[1], out[1:])

    if isinstance(result, real):
        return write_scalar
    if isinstance(result, types.Tuple) and len(result) == 2 and not isinstance(result[1], real):
        return write_pair if isinstance(result[0], real) else None
    if isinstance(result, types.BaseTuple):
        return write_vector if all(isinstance(entry, real) for entry in result) else None
    return write_vector if isinstance(getattr(result, "dtype", None), real) else None
