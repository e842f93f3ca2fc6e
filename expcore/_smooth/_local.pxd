# What the searches that use derivatives share: solves for the continuous variables with the
# integers fixed, and all that those have learnt.

cimport cython
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena
from expcore._domain._polytope cimport Polytope, Projector
from expcore._evaluation._caller cimport Caller
from expcore._evaluation._evaluator cimport Evaluator, Merit
from expcore._evaluation._store cimport Store
from expcore._smooth._derivatives._derivatives cimport Derivatives
from expcore._smooth._qp cimport DualActiveSet, QuadraticModel, Subproblem, MiqpTree
from expcore._smooth._rows cimport Rows

include "_curvature.pxd"
include "_iterate.pxd"
include "_sqp.pxd"
include "_rounding.pxd"
include "_tangents.pxd"


cdef struct PointList:
    Py_ssize_t count
    Py_ssize_t* ids


@cython.final
cdef class LocalSolver(Arena):
    cdef Evaluator evaluator
    cdef Store store
    cdef Derivatives derivatives
    cdef Curvature curvature
    cdef Sqp sqp
    cdef Tangents tangents
    cdef readonly RowRounding rounding
    cdef Store tried        # the values of the integers in each solve so far, each with its best id
    cdef Store solutions    # the ids at which solves ended, each with its multipliers
    cdef double* key
    cdef PointList centres  # solutions that no integer move has started from yet
    cdef PointList relaxed  # solutions of the relaxation whose tangents are not taken

    # The id of a local minimiser with z's integers, or −1 if the linear rows exclude them.
    cdef Py_ssize_t solve(self, const double* z, double cutoff) except -2 nogil
    # The best point of the solves with z's integers, or −1 if there is none.
    cdef Py_ssize_t best_solved(self, const double* z) noexcept nogil
    # Writes z's integers to `key`, and returns their id among the `assignments`, or −1.
    cdef Py_ssize_t find(self, Store assignments, const double* z) noexcept nogil
    # Those with which a solve ended at the point, or NULL if none did.
    cdef const double* multipliers_at(self, Py_ssize_t point) noexcept nogil
    cdef int polish(self) except -1 nogil
    cdef int append(self, PointList* points, Py_ssize_t point) except -1 nogil
    # Removes the best of the points and returns it, or −1 if there is none.
    cdef Py_ssize_t take_best(self, PointList* points) noexcept nogil


# The id of the key, which is added if it is new.
cdef inline Py_ssize_t add_key(Store keys, const double* key) except -1 nogil:
    keys.reserve(1)
    return keys.add(key, keys.hash(key))
