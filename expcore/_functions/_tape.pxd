# Expressions as a flat list of nodes, each after its operands. Nodes may be shared.
#
#   nodes [0, n)                   the variables: node i is x[i]
#   nodes [n, first_operation)     the constants
#   nodes [first_operation, size)  the operations
#
# A node is NaN outside its domain (log(0), 1/0, a negative number to a fractional
# power), and so is every node that depends on it, except through a shut GATE. Overflow gives an
# infinity.

from libc.stdint cimport int32_t, uint8_t

from expcore._functions._function cimport Function

include "_program.pxd"
include "_sweeps.pxd"


# A pickled tape holds these numbers, so a new operation goes last.
cpdef enum Op:
    VARIABLE
    CONSTANT
    # Two operands.
    ADD
    SUB
    MUL
    DIV
    POWC   # left to the power right, a constant node; squares and square roots are POWC
    POW    # the same where right varies
    MIN
    MAX
    ATAN2
    # One operand, with right == left.
    NEG
    ABS
    EXP
    LOG
    SIN
    COS
    TAN
    ASIN
    ACOS
    ATAN
    SINH
    COSH
    TANH
    ASINH
    ACOSH
    ATANH
    LOG1P
    EXPM1
    SOFTPLUS  # log(1 + exp(left))
    LOG10
    STEP   # 1 if left >= 0, else 0
    # Two operands again. In the first two, right is positive and nothing is rounded beforehand.
    FLOOR  # of left / right
    ROUND  # the whole number nearest to left * right; the even one at a tie
    GATE   # right if left is 1, and 0 if left is 0, whatever right is


cdef inline bint is_binary(int op) noexcept nogil:
    return ADD <= op < NEG or op >= FLOOR


# The value of one operation. A unary one ignores b.
cpdef double operate(int op, double a, double b) noexcept nogil


cdef class Tape(Function):
    cdef readonly Py_ssize_t size             # nodes in all
    cdef readonly Py_ssize_t first_operation  # variables plus constants
    # From Python, np.asarray turns each of these into a read-only array.
    cdef readonly const uint8_t[::1] op       # each node's Op
    cdef readonly const int32_t[::1] left     # each operation's first operand; 0 for a leaf
    cdef readonly const int32_t[::1] right    # and its second
    cdef readonly const double[::1] constant  # each node's value if it is a constant, else 0
    cdef readonly const int32_t[::1] roots    # the node of each output
    cdef Program program
    cdef Sweeps sweeps

    # work_size is 2 * size, and call() leaves every node's value in work[:size].
    # For the outputs alone, call_batch() is faster, even at one point.

    # Writes the n derivatives of one output to out, at the point of the last call() on
    # this work. At a kink it gives one subgradient; where the output is NaN, all NaN.
    cdef void gradient(self, Py_ssize_t output, double* out, double* work) noexcept nogil
