"""Guesses from a point's nearest stored neighbours whether it would fail."""

from libc.math cimport INFINITY

from expcore._base._random cimport below
from expcore._evaluation._reading cimport half_width, has_finite_values, x_of
from expcore._search._search cimport Search

cdef const Py_ssize_t MOST_NEIGHBOURS = 256
cdef const long long LEAST_FAILURES = 4  # fewer are no region
cdef const int MOST_DRAWS = 6          # of a random point; the last is taken, as a guess may err


cdef bint may_fail(Search search, const double* x) noexcept nogil:
    """Whether the two nearest have failed, among points from all through the run."""
    cdef Py_ssize_t j, point, count = search.evaluator.judged
    cdef double gap, distance, nearest_success = INFINITY, nearest = INFINITY, second = INFINITY
    if search.evaluator.nfail + search.store.sentinels < LEAST_FAILURES:
        return False
    cdef Py_ssize_t stride = count // MOST_NEIGHBOURS + 1
    point = below(&search.random, stride)
    while point < count:
        distance = 0
        for j in range(search.n):
            if search.evaluator.unordered[j]:
                distance += x[j] != x_of(search.store, point)[j]
            elif half_width(search.evaluator, j):
                gap = 0.5 * x[j] - 0.5 * x_of(search.store, point)[j]
                distance += (gap / half_width(search.evaluator, j))**2
        if has_finite_values(search.store, point):
            nearest_success = min(nearest_success, distance)
        elif search.store.called[point]:
            nearest, second = min(nearest, distance), min(second, max(nearest, distance))
        point += stride
    search.evaluator.caller.arithmetic += count // stride * (3 * search.n + search.store.width)
    return second < nearest_success
