# Roundings that respect the linear rows. They cost no evaluation.

@cython.final
cdef class RowRounding(Arena):
    cdef Evaluator evaluator
    cdef Polytope polytope
    cdef Projector projector
    cdef MiqpTree tree
    cdef object by_highs  # by_highs(x) is a near lattice point on the rows, or None
    cdef Py_ssize_t n
    cdef double* low      # as `fix_integers` last left them
    cdef double* high
    cdef double* unit

    # Writes the point of W near x that meets the linear rows. False if none is found. Unless
    # `carefully`, any near point will do.
    cdef bint onto_rows(self, const double* x, double* z, bint carefully) except -1 nogil
    # The same with the continuous variables all but unmoved. Under a row such as flow ≤ M·y,
    # this switches y on where plain rounding stops the flow.
    cdef bint integers_alone(self, const double* x, double* z) except -1 nogil
    # Sets the box with the integers fixed as in z, as the rows narrow it. False if it is empty.
    cdef bint fix_integers(self, const double* z) noexcept nogil


# Writes the linear rows for a move from x in these units, each with a largest coefficient of 1.
cdef int write_linear_rows(
    DualActiveSet qp, Polytope polytope, const double* x, const double* unit
) except -1 nogil
