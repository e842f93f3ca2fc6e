"""Turns whatever the user passed as a function into an `expcore` Function."""

import ctypes
import functools
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from scipy import LowLevelCallable

from expcore._functions._function import (
    CFunction,
    Function,
    JitFunction,
    PythonApiFunction,
    PythonFunction,
    capsule_contents,
)
from expmip._base._types import Floats, UserFunction
from expmip._problem._faults import Faults

_CtypesFunction: Any = ctypes.CFUNCTYPE(None).__base__  # ctypes gives this class no public name
_PYTHON_API = ctypes.PYFUNCTYPE(None)._flags_ & ~ctypes.CFUNCTYPE(None)._flags_
_ALWAYS_POINTERS = (LowLevelCallable, _CtypesFunction)
_SCALAR_FORMS = {
    "double(int,double*,void*)": "double f(int n, const double *x, void *user_data)",
    "double(int,double*)": "double f(int n, const double *x)",
}
_VECTOR_FORMS = {
    "void(int,double*,int,double*,void*)": (
        "void g(int n, const double *x, int m, double *out, void *user_data)"
    ),
}


class Source(NamedTuple):
    """A function as the user gave it."""

    label: str
    fun: UserFunction
    args: tuple


class Wrapper:
    """Makes the user's function look like another."""

    fun: Callable[..., object]


def innermost(fun: UserFunction) -> UserFunction:
    while isinstance(fun, Wrapper):
        fun = fun.fun
    return fun


@dataclass(frozen=True)
class Vectorized(Wrapper):
    """A function of many points, made to look like a function of one."""

    fun: Callable[..., object]

    def __call__(self, x: Floats, *args: object) -> object:
        return self.fun(x[:, None], *args)


class SuppliedByTell:
    """Stands for a function whose values the user brings."""

    def __call__(self, x: Floats) -> NoReturn:
        raise TypeError("the values of this function come from tell()")


def for_one_point(fun: UserFunction, vectorized: bool) -> UserFunction:
    """C functions and formulas take one point, whatever `vectorized` says."""
    takes_columns = callable(fun) and not (is_pointer(fun) or isinstance(fun, Function))
    return Vectorized(fun) if vectorized and takes_columns else fun


def as_function(
    fun: UserFunction,
    args: tuple,
    n: int,
    label: str = "the objective",
    rows: int | None = None,
    faults: Faults | None = None,
    reader: Callable[[Any], Floats] | None = None,
) -> Function:
    """`rows` is the length of its value, and None for an objective alone."""
    outputs = 1 if rows is None else rows
    if isinstance(fun, Function):
        if (fun.n, fun.outputs) != (n, outputs) or args:
            raise ValueError(
                f"{label} maps {fun.n} variables to {fun.outputs} values and takes no args, "
                f"but must map {n} to {outputs}"
            )
        return fun
    if is_pointer(fun):
        if args:
            raise ValueError(
                f"{label} is a C function and cannot take args: pass its data as the user_data "
                "of a scipy.LowLevelCallable"
            )
        return _c_function(fun, n, label, rows)
    if not callable(fun):
        raise TypeError(f"{label} must be callable, not {type(fun).__name__}")
    if is_jitted(fun):
        from expmip._problem._numba import jit_function

        return jit_function(JitFunction(fun, args, n, outputs, label, faults, reader))
    return PythonFunction(fun, args, n, outputs, label, faults, reader)


def is_pointer(fun: object) -> bool:
    return (
        isinstance(fun, _ALWAYS_POINTERS)
        or is_instance(fun, "numba.core.ccallback", "CFunc")
        or is_instance(fun, "_cffi_backend", "_CDataBase")
    )


def writes_vector(pointer: UserFunction) -> bool:
    """Whether a C function has the signature that takes the number of rows."""
    return _plain(_pointer_parts(pointer)[2]) in _VECTOR_FORMS


def is_instance(value: object, module: str, name: str) -> bool:
    # An object of an optional library exists only if the user has imported that library.
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def is_jitted(fun: object) -> bool:
    return is_instance(fun, "numba.core.dispatcher", "Dispatcher")


def uncompiled(fun: Any) -> Any:
    """The Python original that numba keeps. Anything else is returned as it is."""
    return getattr(fun, "py_func", fun)


def unwrapped(fun: UserFunction) -> UserFunction:
    """What a LowLevelCallable was made from. Anything else is returned as it is."""
    while isinstance(fun, LowLevelCallable):
        fun = fun.function
    return fun


def _needs_gil(pointer: UserFunction) -> bool:
    """ctypes marks the functions of a PyDLL, and those of a PYFUNCTYPE."""
    pointer = unwrapped(pointer)
    return isinstance(pointer, _CtypesFunction) and bool(pointer._flags_ & _PYTHON_API)


def _pointer_parts(pointer: UserFunction) -> tuple[int, int, str]:
    """The function's address, that of its user data, and its C signature."""
    if isinstance(pointer, LowLevelCallable):
        return capsule_contents(tuple.__getitem__(pointer, 0))
    if is_instance(pointer, "numba.core.ccallback", "CFunc"):
        pointer = pointer.ctypes
    if isinstance(pointer, _CtypesFunction):
        address = int.from_bytes(pointer, sys.byteorder)  # its buffer is the pointer itself
        return address, 0, _ctypes_signature(pointer.restype, *(pointer.argtypes or ()))
    ffi = sys.modules["_cffi_backend"].FFI()
    signature = ffi.getctype(ffi.typeof(pointer)).replace("(*)", " ", 1)
    return int(ffi.cast("uintptr_t", pointer)), 0, signature


@functools.lru_cache
def _ctypes_signature(result: object, *arguments: object) -> str:
    return f"{_c_name(result)} ({', '.join(map(_c_name, arguments)) or 'argtypes not set'})"


def _c_name(kind: object) -> str:
    if kind is None:
        return "void"
    if kind is ctypes.c_void_p:
        return "void *"
    if kind is ctypes.c_int:  # which is c_long on Windows
        return "int"
    if isinstance(kind, type) and issubclass(kind, ctypes._Pointer):
        return _c_name(kind._type_) + " *"
    if getattr(kind, "_dtype_", None) == "float64":  # numpy.ctypeslib.ndpointer
        return "double *"
    return getattr(kind, "__name__", repr(kind)).removeprefix("c_")


@functools.lru_cache
def _plain(signature: str) -> str:
    if ctypes.c_int is ctypes.c_long:  # on Windows, where SciPy then calls an int a long
        signature = re.sub(r"\blong\b", "int", signature)
    return re.sub(r"\bconst\b|\s", "", signature).replace("int32_t", "int")


def _c_function(pointer: UserFunction, n: int, label: str, rows: int | None) -> Function:
    address, user_data, signature = _pointer_parts(pointer)
    forms = _SCALAR_FORMS if rows is None else _SCALAR_FORMS | _VECTOR_FORMS
    plain = _plain(signature)
    if plain not in forms:
        accepted = "".join(f"\n    {form}" for form in forms.values())
        raise ValueError(f"{label} has the C signature {signature}. Accepted are:{accepted}")
    if not address:
        raise ValueError(f"{label} is a null pointer")
    if plain in _SCALAR_FORMS and rows not in (None, 1):
        raise ValueError(f"{label} returns one number, but must give {rows}")
    kind = PythonApiFunction if _needs_gil(pointer) else CFunction
    return kind(address, user_data, plain.count(",") + 1, n, rows or 1, pointer)
