"""What a run has done, read from the store."""

import numpy as np

from libc.math cimport INFINITY

from expcore._evaluation._store cimport Store


def called_points(Evaluator evaluator not None):
    """The ids of the points at which the functions were called."""
    return np.flatnonzero([evaluator.store.called[point] for point in range(evaluator.judged)])


def solutions(Evaluator evaluator not None):
    """The ids of the points that lie in W and meet every row."""
    result = np.empty(evaluator.judged, np.intp)
    cdef Py_ssize_t[::1] ids = result
    cdef Py_ssize_t point, count = 0
    for point in range(evaluator.judged):
        ids[count] = point
        count += evaluator.store.violations[point] == 0 and not evaluator.store.fractional[point]
    return result[:count]


def improvements(Evaluator evaluator not None):
    """For each solution that was better than all before it: the evaluations so far, and its f."""
    cdef Store store = evaluator.store
    cdef Py_ssize_t point, calls = 0
    cdef double best = INFINITY
    steps = []
    for point in range(evaluator.judged):
        calls += store.called[point]
        if store.violations[point] == 0 and not store.fractional[point] and (
            store.outputs[point * store.width] < best
        ):
            best = store.outputs[point * store.width]
            steps.append((calls, best))
    return steps
