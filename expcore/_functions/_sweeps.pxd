# A tape rewritten for its gradients: each output has a sweep, the list of just its own edges.

from libc.stdint cimport int32_t


# Adds a node's adjoint, times a partial derivative, to the adjoint of one of its operands.
cdef struct Edge:
    double factor
    int32_t source, target  # places among the adjoints
    int32_t node            # where the partial derivative is read
    int32_t kind


cdef struct Span:
    Py_ssize_t first, end


cdef struct Sweeps:
    Edge* edges
    Span* spans  # each output's edges
