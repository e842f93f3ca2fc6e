"""The user's objective and constraints, in each language, as `Function` objects."""

cimport numpy as cnp
from cpython.exc cimport PyErr_Occurred
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, isnan
from libc.string cimport memcpy

from expcore._base._memory cimport copy_point

import numpy as np

cnp.import_array()

ctypedef void (*vector_callback)(int, const double*, int, double*, void*) noexcept nogil
ctypedef int (*jit_callback)(int, const double*, int, double*, void*) noexcept nogil


def capsule_contents(capsule):
    """The address, the context and the name that a PyCapsule holds."""
    cdef const char* name = PyCapsule_GetName(capsule)
    return (
        <size_t>PyCapsule_GetPointer(capsule, name),
        <size_t>PyCapsule_GetContext(capsule),
        name.decode() if name else "",
    )


cdef object real_value(entry):
    if not hasattr(entry, "__float__") or np.iscomplexobj(entry):
        raise TypeError
    try:
        return float(entry)
    except OverflowError:  # a Python integer beyond the doubles
        return np.inf if entry > 0 else -np.inf


cdef object untracked(result):
    """PyTorch gives NumPy no tensor that tracks a gradient, or that lies on a GPU."""
    if isinstance(result, (list, tuple)):
        return [untracked(entry) for entry in result]
    return result.tolist() if hasattr(result, "requires_grad") else result


def as_array(result):
    """The user's numbers as an array, which is masked if they are."""
    try:
        return np.asanyarray(result)
    except (RuntimeError, TypeError):
        return np.asanyarray(untracked(result))


def real_values(result, str label, outputs=None):
    """What a user's function returned, as `outputs` floats. One NaN stands for all of them."""
    try:
        values = np.asarray(as_array(result))
        if values.dtype.kind == "O":
            values = np.reshape([real_value(entry) for entry in values.flat], values.shape)
    except (TypeError, ValueError):
        values = None
    if values is None or values.dtype.kind not in "biuf":
        raise TypeError(f"{label} must return real numbers, but returned {result!r:.80}")
    if np.ma.isMaskedArray(result):
        values = np.ma.filled(result.astype(float), np.nan)
    if outputs is not None and values.size != outputs:
        if values.size == 1 and np.isnan(values):
            return np.full(outputs, np.nan)
        wanted = "one number" if outputs == 1 else f"{outputs} numbers"
        raise ValueError(f"{label} must return {wanted}, but returned shape {values.shape}")
    return np.ascontiguousarray(values, dtype=float).reshape(-1)


def is_caught(double value):
    return marks_error(value)


cdef class PythonFunction(Function):
    """Calls ``fun(x, *args)`` with a new array each time.

    ``classify(x, error)`` gives an `ErrorKind` for an exception that only fails the point, or None.
    ``reader(result)`` gives the outputs, if `fun` returns them in some other form.
    """

    cdef readonly object fun
    cdef readonly tuple args
    cdef readonly str label
    cdef readonly object classify, reader

    def __init__(
        self, fun, tuple args, Py_ssize_t n, Py_ssize_t outputs, str label, classify=None,
        reader=None,
    ):
        self.fun, self.args, self.label, self.n, self.outputs = fun, args, label, n, outputs
        self.classify, self.reader = classify, reader

    def __reduce__(self):
        arguments = self.fun, self.args, self.n, self.outputs, self.label
        return PythonFunction, (*arguments, self.classify, self.reader)

    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        with gil:
            return self.call_python(x, out)

    cdef int call_python(self, const double* x, double* out) except -1:
        cdef Py_ssize_t row
        try:
            return self.write_values(self.copy_of(x), out)
        except BaseException as error:
            kind = self.classify and self.classify(self.copy_of(x), error)
            if not kind:
                raise
        for row in range(self.outputs):
            out[row] = mark_of(kind)
        return 1

    def any_values(self, x):
        try:
            return real_values(self.fun(x.copy(), *self.args), self.label).copy()
        except BaseException as error:
            kind = self.classify and self.classify(x.copy(), error)
            if not kind:
                raise
        return np.full(1, mark_of(kind))

    cdef object copy_of(self, const double* x):
        cdef cnp.npy_intp n = self.n
        point = cnp.PyArray_SimpleNew(1, &n, cnp.NPY_DOUBLE)
        memcpy(cnp.PyArray_DATA(point), x, n * sizeof(double))
        return point

    cdef int write_values(self, point, double* out) except -1:
        result = self.fun(point, *self.args) if self.args else self.fun(point)
        if self.reader is not None:
            result = self.reader(result)
        if self.outputs == 1 and PyFloat_Check(result):
            out[0] = PyFloat_AS_DOUBLE(result)
            return 0
        if not (
            cnp.PyArray_CheckExact(result)
            and cnp.PyArray_TYPE(result) == cnp.NPY_DOUBLE
            and cnp.PyArray_ISCARRAY_RO(result)
            and cnp.PyArray_SIZE(result) == self.outputs
        ):
            result = real_values(result, self.label, self.outputs)
        memcpy(out, cnp.PyArray_DATA(result), self.outputs * sizeof(double))
        return 0


cdef class JitFunction(PythonFunction):
    """Calls a numba function through a C wrapper, which returns nonzero if it raised.

    Until it is bound to one, it is called through Python.
    """

    cdef jit_callback wrapper
    cdef void* packed_args
    cdef object owner  # keeps the wrapper and the packed arguments alive

    def bind(self, size_t address, size_t packed_args, owner):
        self.wrapper = <jit_callback>address
        self.packed_args = <void*>packed_args
        self.owner = owner
        self.compiled = True

    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        if self.wrapper == NULL:
            return PythonFunction.call(self, x, out, work)
        if self.wrapper(<int>self.n, x, <int>self.outputs, out, self.packed_args):
            with gil:
                # An exception cannot cross the C wrapper; the same call from Python raises it.
                if self.call_python(x, out):
                    return 1
                if self.outputs and isnan(out[0]):  # one NaN for all the rows
                    return 0
                raise RuntimeError(f"{self.label} raised an exception that it did not repeat")
        return 0


cdef class CFunction(Function):
    """Calls a C function pointer that takes 2, 3 or (for vectors) 5 arguments."""

    cdef vector_callback vector
    cdef readonly object owner  # keeps the code and its data alive

    def __init__(
        self, size_t address, size_t user_data, int arity, Py_ssize_t n, Py_ssize_t outputs, owner
    ):
        if arity == 2:
            self.scalar.plain = <scalar_callback>address
        elif arity == 3:
            self.scalar.with_data = <scalar_data_callback>address
        else:
            self.vector = <vector_callback>address
        self.scalar.user_data, self.owner = <void*>user_data, owner
        self.n, self.outputs, self.work_size, self.compiled = n, outputs, n, True

    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        cdef int n = <int>self.n
        cdef Py_ssize_t row
        # numba and ctypes know no const, so the callee gets a copy.
        copy_point(work, x, n)
        if self.vector == NULL:
            out[0] = call_scalar(self.scalar, n, work)
        else:
            for row in range(self.outputs):
                out[row] = NAN  # a row that the callee leaves unwritten has failed
            self.vector(n, work, <int>self.outputs, out, self.scalar.user_data)
        return 0


cdef class PythonApiFunction(CFunction):
    """A C function that needs the GIL, and may set an exception."""

    def __init__(self, *arguments):
        CFunction.__init__(self, *arguments)
        self.compiled = False

    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        with gil:
            CFunction.call(self, x, out, work)
            return -1 if PyErr_Occurred() else 0


cdef class WithGradient(Function):
    """An objective and then its gradient, which is not called where the objective has failed."""

    cdef Function value, gradient

    def __init__(self, Function value, Function gradient):
        self.value, self.gradient = value, gradient
        self.n, self.outputs = value.n, 1 + gradient.outputs
        self.work_size = max(value.work_size, gradient.work_size)
        self.compiled = value.compiled and gradient.compiled

    def __reduce__(self):
        return WithGradient, self.parts

    @property
    def parts(self):
        return self.value, self.gradient

    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        cdef int is_caught = self.value.call(x, out, work)
        cdef Py_ssize_t j
        if not out[0] < INFINITY:
            for j in range(1, self.outputs):
                out[j] = out[0] if is_caught else NAN
        elif self.gradient.call(x, out + 1, work):
            out[0], is_caught = out[1], 1
        return is_caught


cdef class LockedFunction(Function):
    """A function that is called only while a lock is held."""

    cdef Function inner
    cdef object lock

    def __init__(self, Function inner, lock):
        self.inner, self.lock = inner, lock
        self.n, self.outputs = inner.n, inner.outputs
        self.work_size, self.compiled = inner.work_size, inner.compiled

    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        with gil, self.lock, nogil:
            return self.inner.call(x, out, work)
