# What a compiled search reads of the store and the evaluator. A pointer lasts until the next
# evaluation.

from libc.math cimport INFINITY, fabs

from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._store cimport Store


cdef inline const double* x_of(Store store, Py_ssize_t point) noexcept nogil:
    return store.xs + point * store.n


cdef inline const double* values_of(Store store, Py_ssize_t point) noexcept nogil:
    return store.outputs + point * store.width


cdef inline double f_of(Store store, Py_ssize_t point) noexcept nogil:
    return store.outputs[point * store.width]


cdef inline bint is_solution(Store store, Py_ssize_t point) noexcept nogil:
    return store.violations[point] == 0 and not store.fractional[point]


cdef inline bint has_finite_values(Store store, Py_ssize_t point) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(store.width):
        if not fabs(store.outputs[point * store.width + i]) < INFINITY:
            return False
    return f_of(store, point) != store.sentinel


# f if the point is a solution, and else inf.
cdef inline double value_to_beat(Store store, Py_ssize_t point) noexcept nogil:
    return f_of(store, point) if point >= 0 and is_solution(store, point) else INFINITY


cdef inline Py_ssize_t id_of(Evaluator evaluator, const double* x) except -1 nogil:
    cdef Py_ssize_t point = 0
    evaluator.evaluate(x, 1, &point)
    return point


cdef inline bint is_free(Evaluator evaluator, Py_ssize_t variable) noexcept nogil:
    return evaluator.lower[variable] < evaluator.upper[variable]


# Whether it is free, and a step in it has a direction and a length.
cdef inline bint can_slide(Evaluator evaluator, Py_ssize_t variable) noexcept nogil:
    return is_free(evaluator, variable) and not evaluator.unordered[variable]


# The move from x to an integer's next value up (+1) or down (−1).
cdef inline double unit_step(
    Evaluator evaluator, Py_ssize_t variable, double x, double sign
) noexcept nogil:
    if evaluator.listed is None or evaluator.listed.logs is None:
        return sign
    return evaluator.listed.logs.unit_step(variable, x, sign)


cdef inline double half_width(Evaluator evaluator, Py_ssize_t variable) noexcept nogil:
    return 0.5 * evaluator.upper[variable] - 0.5 * evaluator.lower[variable]


cdef inline double noise_at(Evaluator evaluator, Py_ssize_t output, double value) noexcept nogil:
    if not evaluator.is_rough:
        return 0
    return evaluator.noise_floors[output] + evaluator.noise_shares[output] * fabs(value)


cdef inline bint has_rows(Evaluator evaluator) noexcept nogil:
    return evaluator.m + evaluator.polytope.rows > 0


# Known points are free, but a turn has to end. So it has a limit on its requests too.
cdef struct Turn:
    long long last_evaluation
    long long last_request


cdef inline Turn turn_of(Evaluator evaluator, Py_ssize_t effort, Py_ssize_t ratio) noexcept nogil:
    return Turn(evaluator.caller.nfev + effort, evaluator.requests + ratio * effort)


cdef inline bint goes_on(Evaluator evaluator, Turn turn) noexcept nogil:
    return evaluator.caller.nfev < turn.last_evaluation and evaluator.requests < turn.last_request
