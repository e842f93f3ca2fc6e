"""The linear relaxation: a solver proposes points and multipliers, and the pool proves bounds."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memset

from expcore._base._memory cimport roomy
from expcore._bounding._cutting._cuts cimport CutPool
from expcore._bounding._lifted cimport floats

include "_basis.pxi"
include "_scaled_program.pxi"
include "_simplex.pxi"

# Solves for which a cut may be idle. It slows each, but a near box may need it.
cdef const int PATIENCE = 8
# The inverse has the square of this many entries. Beyond, sparse factors are faster.
cdef const Py_ssize_t MOST_COLUMNS = 1000
# An unbounded LP is solved again within so many units, and so many times the box's distance
# from 0: far enough for cuts that bound it, and near enough to be solved accurately.
cdef const double FAR_UNITS = 1e6, FAR_FACTOR = 10
cdef const Py_ssize_t MOST_RUNS = 6  # for one LP, each after a remedy
# In the units of the simplex method's work: what a solve costs besides, and for each column.
cdef const long long WORK_PER_SOLVE = 5000, WORK_PER_COLUMN = 60
# What the other solver takes for a solve and for a pivot, at least and for each entry.
cdef const long long OTHER_SOLVE = 150_000, OTHER_SOLVE_PER_ENTRY = 200
cdef const long long OTHER_PIVOT = 3000, OTHER_PIVOT_PER_ENTRY = 4
# The simplex method is given up once it has worked this much more than it has saved, as it does
# where the inverse fills up, or where it often fails.
cdef const long long FORGIVEN = 30_000_000


cdef class Relaxation:
    def __init__(self, CutPool pool, cost, other, check_clock):
        """other(cost, box) returns (a proved bound, z or None, duals), for the LPs that are
        too large or too troublesome."""
        self.pool, self.other, self.check_clock = pool, other, check_clock
        self.no_cost, self.point = np.zeros((2, pool.lifted.columns))
        self.multipliers = np.zeros(0)
        if pool.lifted.columns <= MOST_COLUMNS:
            self.simplex = Simplex(pool, check_clock)
        self.set_cost(cost)

    cpdef long long work(self) noexcept:
        return self.other_work + (0 if self.simplex is None else (<Simplex>self.simplex).work)

    def set_cost(self, cost):
        cdef const double* slopes = floats(cost, self.pool.lifted.columns)
        self.cost = cost
        if self.simplex is not None:
            (<Simplex>self.simplex).set_cost(slopes)

    cpdef move_to(self, box):
        self.pool.purge(box, PATIENCE)
        self.pool.withheld = 1

    cpdef double solve(self, box, double cutoff) except? -1:
        cdef Simplex simplex = self.simplex
        cdef double bound
        cdef long long pivots, entries = self.pool.start[self.pool.rows]
        cdef long long other_solve = OTHER_SOLVE + OTHER_SOLVE_PER_ENTRY * entries
        self.check_clock()
        self.solves += 1
        self.other_work += WORK_PER_SOLVE + WORK_PER_COLUMN * self.pool.lifted.columns
        self.z = None
        if simplex is not None and simplex.work > self.saved + FORGIVEN:
            self.other_work, self.simplex = self.work(), None
        elif simplex is not None:
            pivots = simplex.pivots
            if self.solve_here(box, cutoff, &bound):
                pivots = simplex.pivots - pivots
                self.saved += other_solve + pivots * (OTHER_PIVOT + OTHER_PIVOT_PER_ENTRY * entries)
                return bound
            simplex.forget_basis()
            self.failures += 1
        self.other_work += other_solve
        bound, self.z, self.duals = self.other(self.cost, box)
        return bound

    def write_tableau_row(self, Py_ssize_t j, multiples):
        """The multiples of the rows that give column j from those on a bound, if they are known."""
        cdef Simplex simplex = self.simplex
        cdef Py_ssize_t i, p
        cdef double unit = self.pool.unit[j]
        cdef double* factors = floats(multiples, self.pool.rows)
        if self.z is not self.point or simplex is None or simplex.variables[j].place >= 0:
            return False
        memset(factors, 0, self.pool.rows * sizeof(double))
        simplex.find_tableau_row(j)
        for p in simplex.support[:simplex.support_count]:
            i = simplex.nonbasic[p].variable
            if i >= simplex.n:
                factors[i - simplex.n] = simplex.row[p] * simplex.variables[i].factor * unit
        return True

    cdef bint solve_here(self, box, double cutoff, double* bound) except -1:
        cdef Simplex simplex = self.simplex
        cdef int status
        cdef Py_ssize_t runs = 0
        if len(self.multipliers) < self.pool.rows:
            self.multipliers = np.zeros(roomy(self.pool.rows))
        self.duals = self.multipliers
        cdef double* duals = floats(self.duals, self.pool.rows)
        simplex.follow_pool()
        simplex.set_box(self.pool.lifted.intervals(box))
        while runs < MOST_RUNS:
            runs += 1
            with nogil:
                status = simplex.run(cutoff)
            if status == SOLVED or status == CUT_OFF:
                simplex.write_duals(duals)
                bound[0] = self.pool.bound(self.cost, self.duals, box)
                if status == SOLVED:
                    self.z = self.point
                    simplex.write_point(floats(self.z, simplex.n))
                if status == SOLVED or bound[0] > cutoff:
                    return True
                cutoff = INFINITY
            elif status == INFEASIBLE:
                simplex.write_ray(simplex.conflict, duals)
                if self.pool.bound(self.no_cost, self.duals, box) > 0:
                    bound[0] = INFINITY
                    return True
                if self.pool.release_for_ray():
                    simplex.follow_pool()
                    runs -= 1
                elif not simplex.tolerate(simplex.conflict):
                    if not simplex.age:
                        break
                    simplex.invert()
            elif status == UNBOUNDED:
                # A point far out still gives cuts. The bound is taken over the true box.
                simplex.confine(FAR_UNITS, FAR_FACTOR)
            else:
                break
        return False
