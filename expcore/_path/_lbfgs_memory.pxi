"""The memory of L-BFGS: the latest steps s, and the changes y that they made to the gradient."""

cimport cython
from libc.math cimport fabs, sqrt

from expcore._base._blocks cimport Arena, doubles
from expcore._base._vectors cimport add_multiple, clamp, long_dot

cdef enum:
    MEMORY_SIZE = 6

cdef const double LEAST_COSINE = 1e-4  # between a step and its change; less tells no curvature
# A variable is rescaled if its curvature is off the usual by this factor, and by at most the next.
cdef const double UNUSUAL = 8, MOST_RESCALED = 1e4


@cython.final
cdef class LbfgsMemory(Arena):
    cdef Py_ssize_t n, count
    cdef double* steps    # a ring of `MEMORY_SIZE`
    cdef double* changes
    cdef double* chosen   # the same, in the variables that are free

    def __init__(self, Py_ssize_t n):
        self.n, self.steps = n, doubles(&self.blocks, 4 * MEMORY_SIZE * n)
        self.changes, self.chosen = self.steps + MEMORY_SIZE * n, self.steps + 2 * MEMORY_SIZE * n

    cdef inline double* next_step(self) noexcept nogil:
        return self.steps + self.count % MEMORY_SIZE * self.n

    cdef inline double* next_change(self) noexcept nogil:
        return self.changes + self.count % MEMORY_SIZE * self.n

    cdef void rescale(self, double* units, double usual) noexcept nogil:
        """Change the unit of each variable whose ratio of steps to changes is far from usual."""
        cdef Py_ssize_t j, k, count = min(self.count, <Py_ssize_t>MEMORY_SIZE)
        cdef double steps, changes, ratio, factor
        for j in range(self.n):
            steps = changes = 0
            for k in range(count):
                steps += fabs(self.steps[k * self.n + j])
                changes += fabs(self.changes[k * self.n + j])
            ratio = steps / (usual * changes) if steps and usual * changes else 1
            if 1 / UNUSUAL < ratio < UNUSUAL:
                continue
            factor = sqrt(clamp(ratio, 1 / MOST_RESCALED, MOST_RESCALED))
            if 1e-100 < factor * units[j] < 1e100:
                units[j] *= factor
                for k in range(count):
                    self.steps[k * self.n + j] /= factor
                    self.changes[k * self.n + j] *= factor

    cdef double apply_inverse(
        self, double* vector, const Py_ssize_t* free, Py_ssize_t size
    ) noexcept nogil:
        """Apply the inverse Hessian of the free variables, by the two loops of Nocedal (1980).

        Return its scale; or 0 if no pair shows curvature there, and the vector is unchanged.
        """
        cdef double products[MEMORY_SIZE]
        cdef double shares[MEMORY_SIZE]
        cdef Py_ssize_t age, k, place, used = 0
        cdef double scale = 0, square
        cdef double* s
        cdef double* y
        for age in range(min(self.count, <Py_ssize_t>MEMORY_SIZE)):
            s, place = self.chosen + 2 * used * size, (self.count - 1 - age) % MEMORY_SIZE * self.n
            y = s + size
            for k in range(size):
                s[k], y[k] = self.steps[place + free[k]], self.changes[place + free[k]]
            products[used], square = long_dot(s, y, size), long_dot(y, y, size)
            if products[used] > LEAST_COSINE * sqrt(long_dot(s, s, size)) * sqrt(square) > 0:
                scale = scale if used else products[0] / square
                shares[used] = long_dot(s, vector, size) / products[used]
                add_multiple(vector, -shares[used], y, size)
                used += 1
        if used:
            for k in range(size):
                vector[k] *= scale
        for age in range(used - 1, -1, -1):
            s = self.chosen + 2 * age * size
            add_multiple(
                vector, shares[age] - long_dot(s + size, vector, size) / products[age], s, size
            )
        return scale
