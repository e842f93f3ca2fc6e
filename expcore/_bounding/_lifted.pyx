"""The lifted form of a problem, on which bounds are proved."""

import numpy as np

cimport numpy as cnp
from libc.math cimport ceil, fabs, floor, nextafter, rint

from expcore._bounding._interval cimport (
    absolute, between, binary_image, clip, down, exactly, image, minus, nothing, plus, scaled, up
)
from expcore._functions._tape cimport Op

cnp.import_array()

# A little inside the doubles' range, as the ends of an interval are moved outward.
cdef const double OVERFLOWS = 1e308, UNDERFLOWS = 1e-300

include "_jumps.pxi"


cdef class Lifted:
    def __init__(self, op, left, right, exponent, integral, lists, matrix, row_range, is_exact):
        """`lists` has an array for each variable; `matrix` is (row_start, columns, values)."""
        self.n, self.columns, self.rows = len(lists), len(op), len(row_range)
        self.op = np.array(op, dtype=np.uint8)
        self.left = np.array(left, dtype=np.int32)
        self.right = np.array(right, dtype=np.int32)
        self.exponent = np.array(exponent, dtype=float)
        self.integral = np.array(integral, dtype=np.uint8)
        self.list_start = np.cumsum([0, *map(len, lists)], dtype=np.int32)
        self.listed = np.concatenate([[], *lists])
        self.row_start = np.array(matrix[0], dtype=np.int32)
        self.entry_column = np.array(matrix[1], dtype=np.int32)
        self.entry_value = np.array(matrix[2], dtype=float)
        self.row_range = np.array(row_range, dtype=float)
        self.is_exact = np.array(is_exact, dtype=np.uint8)

    def split(self, Py_ssize_t j, double lo, double at, double hi):
        """Where the two halves of column j's range end and begin, if it is cut near `at`."""
        if not 0 <= j < self.columns:
            raise IndexError(j)
        # Far out, a sum of whole variables takes whole values between neighbouring floats.
        if not self.is_discrete(j) or (j >= self.n and fabs(at) >= 2.0**53):
            return at, at
        at = min(at, nextafter(hi, lo))
        return self.snap(j, between(lo, at)).hi, self.snap(j, between(nextafter(at, hi), hi)).lo

    def leaves_the_floats(self, box):
        """Whether some operation overflows or underflows on all of the box."""
        cdef const Interval* x = self.intervals(box)
        cdef Py_ssize_t j
        cdef Interval size
        for j in range(self.n, self.columns):
            size = absolute(x[j])
            if size.lo > OVERFLOWS:
                return True
            if size.hi < UNDERFLOWS and self.op[j] in (Op.EXP, Op.POWC, Op.MUL):
                # These are 0 only where an operand is.
                if absolute(x[self.left[j]]).lo > 0 and absolute(x[self.right[j]]).lo > 0:
                    return True
        return False

    cdef bint is_discrete(self, Py_ssize_t j) noexcept nogil:
        return self.integral[j] or (j < self.n and self.list_start[j] < self.list_start[j + 1])

    cdef Interval snap(self, Py_ssize_t j, Interval x) noexcept nogil:
        if j >= self.n or self.list_start[j] == self.list_start[j + 1]:
            return between(ceil(x.lo), floor(x.hi)) if self.integral[j] else x
        cdef const double* values = &self.listed[self.list_start[j]]
        cdef Py_ssize_t count = self.list_start[j + 1] - self.list_start[j]
        cdef Py_ssize_t first = count_below(values, count, x.lo)
        cdef Py_ssize_t last = count_below(values, count, x.hi)
        if last == count or values[last] > x.hi:
            last -= 1
        return between(values[first], values[last]) if first <= last else nothing()

    cdef Interval forward(self, Py_ssize_t j, const Interval* box) noexcept nogil:
        cdef int op = self.op[j]
        cdef Py_ssize_t k, row = self.left[j]
        cdef Interval total, part
        if op == Op.MUL or op == Op.POW or op == Op.ATAN2:
            return binary_image(op, box[self.left[j]], box[self.right[j]])
        if op != Op.ADD:
            return image(op, self.exponent[j], box[self.left[j]])
        total = between(0, 0)
        for k in range(self.row_start[row], self.row_start[row + 1] - 1):
            part = scaled(self.entry_value[k], box[self.entry_column[k]])
            total = plus(total, part if self.is_exact[row] else between(down(part.lo), up(part.hi)))
        return minus(total, between(self.row_range[row, 0], self.row_range[row, 1]))

    cdef Py_ssize_t misread_column(self, const double* z, const Interval* box) noexcept nogil:
        cdef Py_ssize_t i, k, j, found
        cdef double at
        cdef Interval value
        if self.jumps is None:
            return -1
        for i in range(self.jumps.count):
            found = -1
            for k in range(self.jumps.start[i], self.jumps.first_operation[i]):
                j = self.jumps.column[self.jumps.steps[k]]
                at = clip(rint(z[j]) if self.integral[j] else z[j], box[j])
                (<Interval*>&self.jumps.ranges[0, 0])[self.jumps.steps[k]] = exactly(at)
                if self.is_discrete(j) and box[j].lo < box[j].hi:
                    found = j
            value, j = self.jumps.values(i), self.jumps.variable(i)
            found = j if box[j].lo < box[j].hi else found
            if found >= 0 and not value.lo == rint(z[j]) == value.hi:
                return found
        return -1

    cdef Interval* intervals(self, box) except NULL:
        cdef double* ends = floats(box, 0)
        if not (cnp.PyArray_NDIM(box) == 2 == cnp.PyArray_DIM(box, 1) and len(box) == self.columns):
            raise ValueError(f"a box must have the shape ({self.columns}, 2)")
        return <Interval*>ends


cdef double* floats(array, Py_ssize_t count) except NULL:
    # A memoryview would take longer to make than most of the work that is done on it.
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY(array)
        and cnp.PyArray_SIZE(array) >= count
    ):
        raise ValueError(f"a contiguous, writable array of at least {count} floats is needed")
    return <double*>cnp.PyArray_DATA(array)


cdef Py_ssize_t count_below(const double* values, Py_ssize_t count, double x) noexcept nogil:
    cdef Py_ssize_t middle, low = 0
    while low < count:
        middle = (low + count) // 2
        if values[middle] < x:
            low = middle + 1
        else:
            count = middle
    return low
