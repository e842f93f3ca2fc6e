# A tape rewritten for its values alone. Sums, differences, products and squares become runs of
# terms, which need no dispatch and keep the sum in a register. The roundings stay the tape's own,
# in the tape's order: only factors of ±1 are added. Values that are needed later lie in slots.

from libc.stdint cimport int32_t


cdef extern from "_functions/_terms.h" nogil:
    ctypedef struct Term "expcore_term":
        double inner, outer
        int32_t a, b, total


# Any other operation. It runs once the terms before `after` are added up.
cdef struct Step:
    int32_t after, op, left, right, result


cdef struct Input:
    int32_t variable, slot


cdef struct Program:
    Input* inputs
    Term* terms
    Step* steps
    int32_t* results  # each output's slot
    int32_t input_count, term_count, step_count, slot_count
    bint avx2
