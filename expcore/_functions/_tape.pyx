"""Values and reverse-mode gradients of expressions on a flat tape."""

from libc.math cimport (
    M_LN10, NAN, acos, acosh, asin, asinh, atan, atan2, atanh, copysign, cos, cosh, exp, expm1,
    fabs, floor, fma, hypot, isnan, log, log1p, log10, pow, rint, sin, sinh, sqrt, tan, tanh,
)
from libc.stdint cimport int32_t, uintptr_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from expcore._base._heap cimport Entry, Heap, insert, pop
from expcore._base._memory cimport resize
from expcore._functions._function cimport BATCH_POINTS

import numpy as np


cdef inline double power(double a, double b) noexcept nogil:
    if b == 2:
        return a * a
    if b == 0.5:
        return sqrt(a)
    # C's pow takes 1 ** NaN and NaN ** 0 for 1, which would hide an undefined operand.
    if isnan(a) or isnan(b) or (a == 0 and b < 0):
        return NAN
    return pow(a, b)


cdef inline double floor_of_quotient(double a, double b) noexcept nogil:
    cdef double whole = floor(a / b)
    # The quotient may have been rounded up to a whole number.
    return whole - 1 if (a < 0 if whole == 0 else fma(whole, b, -a) > 0) else whole


cdef inline double nearest_to_product(double a, double b) noexcept nogil:
    cdef double product = a * b, lost = fma(a, b, -product)
    # The product may have been rounded to a tie.
    if lost != 0 and fabs(product - rint(product)) == 0.5:
        return product + copysign(0.5, lost)
    return rint(product)


cpdef double operate(int op, double a, double b) noexcept nogil:
    """The value of one operation."""
    if op == ADD:
        return a + b
    elif op == SUB:
        return a - b
    elif op == MUL:
        return a * b
    elif op == DIV:
        return a / b if b != 0 else NAN
    elif op == POWC or op == POW:
        return power(a, b)
    elif op == MIN:
        return a if a <= b or isnan(a) else b
    elif op == MAX:
        return a if a >= b or isnan(a) else b
    elif op == ATAN2:
        return atan2(a, b)
    elif op == NEG:
        return -a
    elif op == ABS:
        return fabs(a)
    elif op == EXP:
        return exp(a)
    elif op == LOG:
        return log(a) if a > 0 else NAN
    elif op == SIN:
        return sin(a)
    elif op == COS:
        return cos(a)
    elif op == TAN:
        return tan(a)
    elif op == ASIN:
        return asin(a)
    elif op == ACOS:
        return acos(a)
    elif op == ATAN:
        return atan(a)
    elif op == SINH:
        return sinh(a)
    elif op == COSH:
        return cosh(a)
    elif op == TANH:
        return tanh(a)
    elif op == ASINH:
        return asinh(a)
    elif op == ACOSH:
        return acosh(a)
    elif op == ATANH:
        return atanh(a) if fabs(a) < 1 else NAN
    elif op == LOG1P:
        return log1p(a) if a > -1 else NAN
    elif op == EXPM1:
        return expm1(a)
    elif op == SOFTPLUS:
        return a + log1p(exp(-a)) if a > 0 else log1p(exp(a))
    elif op == LOG10:
        return log10(a) if a > 0 else NAN
    elif op == STEP:
        return 1 if a >= 0 else 0 if a < 0 else NAN
    elif op == FLOOR:
        return floor_of_quotient(a, b) if b > 0 else NAN
    elif op == ROUND:
        return nearest_to_product(a, b) if b > 0 else NAN
    elif op == GATE:
        return b if a > 0.5 else 0 if a <= 0.5 else NAN
    return NAN


cdef inline (double, double) partials(int op, double a, double b, double value) noexcept nogil:
    """The derivatives of value = operate(op, a, b) by a and by b."""
    cdef double radius
    if op == ADD:
        return 1, 1
    elif op == SUB:
        return 1, -1
    elif op == MUL:
        return b, a
    elif op == DIV:
        return 1 / b, -value / b
    elif op == POWC or op == POW:
        return (
            2 * a if b == 2 else 0 if b == 0 else b * pow(a, b - 1),
            value * log(a) if op == POW and a != 0 else 0,
        )
    elif op == MIN or op == MAX:
        return value == a, value != a
    elif op == ATAN2:
        radius = hypot(a, b)
        return b / radius / radius, -a / radius / radius
    elif op == NEG:
        return -1, 0
    elif op == ABS:
        return (a > 0) - <double>(a < 0), 0
    elif op == EXP:
        return value, 0
    elif op == LOG:
        return 1 / a, 0
    elif op == SIN:
        return cos(a), 0
    elif op == COS:
        return -sin(a), 0
    elif op == TAN:
        return 1 + value * value, 0
    elif op == ASIN:
        return 1 / sqrt((1 - a) * (1 + a)), 0
    elif op == ACOS:
        return -1 / sqrt((1 - a) * (1 + a)), 0
    elif op == ATAN:
        return 1 / (1 + a * a), 0
    elif op == SINH:
        return cosh(a), 0
    elif op == COSH:
        return sinh(a), 0
    elif op == TANH:
        return 1 / cosh(a) / cosh(a), 0
    elif op == ASINH:
        return 1 / hypot(1, a), 0
    elif op == ACOSH:
        return 1 / (sqrt(a - 1) * sqrt(a + 1)), 0
    elif op == ATANH:
        return 1 / ((1 - a) * (1 + a)), 0
    elif op == LOG1P:
        return 1 / (1 + a), 0
    elif op == EXPM1:
        return exp(a), 0
    elif op == SOFTPLUS:
        return -expm1(-value), 0
    elif op == LOG10:
        return 1 / (M_LN10 * a), 0
    elif op == STEP or op == FLOOR or op == ROUND:
        return 0, 0
    elif op == GATE:
        return 0, a > 0.5
    return NAN, NAN


def _frozen(values, dtype):
    array = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array


cdef int read_layout(Tape tape, int32_t* uses) except -1:
    """Finds the first operation, and counts how often each node is an operand or an output.

    The loops trust every index, so a tape that breaks the .pxd's layout is refused.
    """
    cdef Py_ssize_t k, end
    cdef int op
    cdef bint is_late
    for k in range(tape.size):
        op = tape.op[k]
        is_late = op < ADD and k > tape.first_operation
        if op > GATE or (op == VARIABLE) != (k < tape.n) or is_late:
            raise ValueError("a tape lists its n variables, then constants, then operations")
        end = 1 if op < ADD else k
        if not (0 <= tape.left[k] < end and 0 <= tape.right[k] < end):
            raise ValueError("each operation on a tape must follow its operands")
        if op == POWC and tape.op[tape.right[k]] != CONSTANT:
            raise ValueError("the exponent of POWC must be a constant")
        tape.first_operation += op < ADD
        uses[tape.left[k]] += op >= ADD
        uses[tape.right[k]] += is_binary(op)
    for k in range(tape.outputs):
        if not 0 <= tape.roots[k] < tape.size:
            raise ValueError("each output of a tape must be one of its nodes")
        uses[tape.roots[k]] += 1
    return 0


include "_program.pxi"
include "_sweeps.pxi"


cdef class Tape(Function):
    def __cinit__(self, n, op, left, right, constant, roots):
        self.op, self.constant = _frozen(op, np.uint8), _frozen(constant, float)
        self.left, self.right = _frozen(left, np.int32), _frozen(right, np.int32)
        self.roots = _frozen(roots, np.int32)
        self.n, self.size, self.outputs = n, len(op), len(roots)
        if not 0 <= self.n <= self.size == len(left) == len(right) == len(constant):
            raise ValueError("a tape's arrays need one entry for each node")
        self.work_size = 2 * self.size
        self.compiled = self.pure = True
        cdef int32_t[::1] uses = np.zeros(self.size + 1, np.int32)
        read_layout(self, &uses[0])
        write_program(self, &uses[0])
        write_sweeps(self, &uses[0])
        self.batch_work_size = BATCH_POINTS * <Py_ssize_t>self.program.slot_count + LINE_DOUBLES

    def __dealloc__(self):
        free(self.program.inputs)
        free(self.program.terms)
        free(self.program.steps)
        free(self.program.results)
        free(self.sweeps.edges)
        free(self.sweeps.spans)

    def forgo_avx2(self):
        """Use the baseline instruction set from now on, so that tests can compare the two."""
        self.program.avx2 = False

    def __reduce__(self):
        arrays = [self.op, self.left, self.right, self.constant, self.roots]
        return Tape, (self.n, *map(np.asarray, arrays))

    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        cdef Py_ssize_t k, n = self.n, first = self.first_operation
        cdef double a, b
        cdef int op
        memcpy(work, x, n * sizeof(double))
        if first > n:
            memcpy(work + n, &self.constant[n], (first - n) * sizeof(double))
        for k in range(first, self.size):
            op, a, b = self.op[k], work[self.left[k]], work[self.right[k]]
            # Sums, products and squares are most of any model: spare them the call.
            if op == ADD:
                work[k] = a + b
            elif op == MUL:
                work[k] = a * b
            elif op == SUB:
                work[k] = a - b
            else:
                work[k] = a * a if op == POWC and b == 2 else operate(op, a, b)
        for k in range(self.outputs):
            out[k] = work[self.roots[k]]
        return 0

    cdef int call_batch(
        self, const double* points, Py_ssize_t count, double* out, Py_ssize_t stride, double* work
    ) except -1 nogil:
        # So that no slot straddles two cache lines.
        cdef double* slots = work + (-(<uintptr_t>work // sizeof(double))) % <size_t>LINE_DOUBLES
        if not self.outputs:
            return 0
        if count == 1:
            run_program(self, points, 1, out, stride, slots, 1)
        elif count <= 4:
            run_program(self, points, count, out, stride, slots, 4)
        else:
            run_program(self, points, count, out, stride, slots, BATCH_POINTS)
        return 0

    cdef void gradient(self, Py_ssize_t output, double* out, double* work) noexcept nogil:
        cdef Py_ssize_t i
        if isnan(work[self.roots[output]]):
            for i in range(self.n):
                out[i] = NAN
        else:
            run_sweep(self, output, work)
            memcpy(out, work + self.size, self.n * sizeof(double))

    def __call__(self, x):
        """The outputs at `x`, so that a tape also serves where SciPy wants a function."""
        return self.values([x])[0]

    def jacobian(self, x):
        """The derivatives of every output at `x`, as an array of shape (outputs, n)."""
        cdef const double[::1] point = np.ascontiguousarray(x, dtype=float)
        if point.shape[0] != self.n:
            raise ValueError(f"a point must have {self.n} entries, not {point.shape[0]}")
        result = np.empty((self.outputs, self.n))
        cdef double[:, ::1] rows = result
        cdef double[::1] work = np.empty(self.work_size + self.outputs)
        cdef Py_ssize_t k
        if result.size:
            with nogil:
                self.call(&point[0], &work[self.work_size], &work[0])
                for k in range(self.outputs):
                    self.gradient(k, &rows[k, 0], &work[0])
        return result
