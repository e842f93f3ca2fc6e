"""The functions behind expmip.h. They carry C structs to the Python layer, and the result back."""

from cpython.exc cimport PyErr_SetInterrupt
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport NAN
from libc.string cimport memcpy, memset

from expcore.capi cimport (
    EXPMIP_FAILED, EXPMIP_INTERRUPTED, EXPMIP_INVALID, EXPMIP_NO_MEMORY, EXPMIP_OK, expmip_problem,
    expmip_result
)

from expcore._functions._function import CFunction


cdef extern from "expmip.h":
    ctypedef int (*expmip_solver)(const expmip_problem*, double*, expmip_result*) noexcept nogil
    ctypedef struct expmip_api_v1:
        expmip_solver direct
        expmip_solver minimize


cdef expmip_api_v1 table
cdef object python_direct, python_minimize


def capsule(direct, minimize):
    """The table that expmip_import loads. Both take what `arguments` gives."""
    global python_direct, python_minimize
    python_direct, python_minimize = direct, minimize
    table.direct, table.minimize = c_direct, c_minimize
    return PyCapsule_New(&table, b"expmip._c_api.v1", NULL)


cdef int c_direct(const expmip_problem* problem, double* x, expmip_result* out) noexcept nogil:
    with gil:
        return solve(python_direct, problem, x, out)


cdef int c_minimize(const expmip_problem* problem, double* x, expmip_result* out) noexcept nogil:
    with gil:
        return solve(python_minimize, problem, x, out)


cdef int solve(solver, const expmip_problem* problem, double* x, expmip_result* out) except? -4:
    if out == NULL:
        return EXPMIP_INVALID
    memset(out, 0, sizeof(expmip_result))
    out.fun = NAN
    try:
        if problem == NULL or x == NULL:
            raise ValueError("problem and x must not be NULL")
        write(solver(*arguments(problem)), x, out)
        return EXPMIP_OK
    except BaseException as error:
        if hasattr(error, "expmip_result"):
            write(error.expmip_result, x, out)
        write_message(f"{type(error).__name__}: {error}", out)
        if isinstance(error, KeyboardInterrupt):
            PyErr_SetInterrupt()
            return EXPMIP_INTERRUPTED
        if isinstance(error, MemoryError):
            return EXPMIP_NO_MEMORY
        return EXPMIP_INVALID if isinstance(error, (TypeError, ValueError)) else EXPMIP_FAILED


cdef tuple arguments(const expmip_problem* p):
    """The objective, bounds, integrality, rows with their sides or None, maxfun and keywords."""
    cdef int i
    if p.n < 1 or p.m < 0:
        raise ValueError(f"n must be positive and m not negative, but they are {p.n} and {p.m}")
    if not (p.objective and p.lower and p.upper):
        raise ValueError("objective, lower and upper must not be NULL")
    if p.m and not (p.rows and p.row_lower and p.row_upper):
        raise ValueError("rows, row_lower and row_upper must not be NULL, unless m is 0")
    rows = None
    if p.m:
        rows = (
            CFunction(<size_t>p.rows, <size_t>p.user_data, 5, p.n, p.m, None),
            [p.row_lower[i] for i in range(p.m)],
            [p.row_upper[i] for i in range(p.m)],
        )
    return (
        CFunction(<size_t>p.objective, <size_t>p.user_data, 3, p.n, 1, None),
        [(p.lower[i], p.upper[i]) for i in range(p.n)],
        [p.integer != NULL and p.integer[i] != 0 for i in range(p.n)],
        rows,
        p.maxfun or None,
        <bytes>p.keywords if p.keywords else None,
    )


cdef int write(result, double* x, expmip_result* out) except -1:
    cdef Py_ssize_t i
    for i, value in enumerate(result["x"].tolist()):
        x[i] = value
    out.fun, out.nfev, out.nit = result["fun"], result["nfev"], result["nit"]
    out.status, out.success = result["status"], result["success"]
    return write_message(result["message"], out)


cdef int write_message(str message, expmip_result* out) except -1:
    cdef bytes text = message.encode("ascii", "backslashreplace")[:sizeof(out.message) - 1]
    memcpy(out.message, <const char*>text, len(text) + 1)
    return 0
