"""What the searches of this module have in common."""

from libc.math cimport fabs

from expcore._base._blocks cimport Arena
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport has_rows, is_free

cdef const double LEAST_GAIN = 1e-9  # of f; less is the same minimum, polished once more
# With rows, the searches that use derivatives are the strongest, and hardly rest at first. After
# `REST_FROM` evaluations, each fruitless turn adds a rest of 1 / `REST_DIVISOR` of those made
# since.
cdef const long long REST_FROM = 20_000, REST_DIVISOR = 200
# With bounds alone, a rest is this share of the run times the square of the fruitless turns. It
# has a limit, in lengths of the run, so that they do come back.
cdef const double REST_SHARE = 0.1, LONGEST_REST = 3


cdef class Search(Arena):
    def __init__(self, Evaluator evaluator):
        cdef Py_ssize_t j
        self.evaluator, self.store, self.polytope = evaluator, evaluator.store, evaluator.polytope
        self.n, self.random = evaluator.n, evaluator.seed
        for j in range(self.n):
            self.has_continuous |= is_free(evaluator, j) and not self.polytope.integer[j]
            self.has_integers |= is_free(evaluator, j) and self.polytope.integer[j]

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        return 0

    def advance(self, Py_ssize_t effort):
        """Spend about `effort` evaluations, or none if there is nothing to do just now."""
        self.store.checked(self.evaluator.best)
        if self.evaluator.compiled:
            with nogil:
                self.run(effort)
        else:
            self.run(effort)


cdef bint has_gained(double before, double after) noexcept nogil:
    return after < before - LEAST_GAIN * fabs(after)


cdef bint same_integers(Search search, const double* x, const double* other) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(search.n):
        if search.polytope.integer[j] and x[j] != other[j]:
            return False
    return True


cdef long long end_of_rest(Evaluator evaluator, long long fruitless) noexcept nogil:
    """A function may be far cheaper than the arithmetic of such searches, so in a long run they
    give way to the others. With bounds alone, the others can do all that they do."""
    cdef long long done = evaluator.caller.nfev
    if has_rows(evaluator):
        return done + fruitless // 2 + max(done - REST_FROM, 0) * fruitless // REST_DIVISOR
    return done + <long long>(done * min(LONGEST_REST, REST_SHARE * fruitless * fruitless))


include "_starts.pxi"
include "_scheduler.pxi"
