"""The linear relaxation: a solver proposes points and multipliers, and the pool proves bounds."""

# Solves for which a cut may be idle. It slows each, but a near box may need it.
cdef const int PATIENCE = 8
# The inverse has the square of this many entries. Beyond, sparse factors are faster.
cdef const Py_ssize_t MOST_COLUMNS = 2000
# An unbounded LP is solved again within so many units, and so many times the box's distance
# from 0: far enough for cuts that bound it, and near enough to be solved accurately.
cdef const double FAR_UNITS = 1e6, FAR_FACTOR = 10
cdef const Py_ssize_t MOST_RUNS = 6  # for one LP, each after a remedy
# The simplex method is given up once it has failed this often, and on this share of the LPs.
cdef const long long FORGIVEN = 20
cdef const double FAILING_SHARE = 0.2
# In the units of the simplex method's work: what a solve costs besides, for each column, and what
# one by the other solver costs, at least and for each entry.
cdef const long long WORK_PER_SOLVE = 5000, WORK_PER_COLUMN = 60
cdef const long long WORK_OUTSIDE = 200_000, WORK_OUTSIDE_PER_ENTRY = 300


cdef class Relaxation:
    """One LP for the whole tree, so that each solve starts from the last basis."""

    cdef readonly CutPool pool
    cdef Simplex simplex         # None if the other solver does all the work
    cdef object other, check_clock
    cdef object cost, no_cost, point, multipliers
    cdef public object z         # the minimiser of the last solve, if it found one
    cdef object duals            # and the multipliers behind its bound
    cdef readonly long long solves, failures
    cdef long long other_work

    def __init__(self, CutPool pool, cost, other, check_clock):
        """other(cost, box) returns (a proved bound, z or None, duals), for the LPs that are
        too large or too troublesome."""
        self.pool, self.other, self.check_clock = pool, other, check_clock
        self.no_cost, self.point = np.zeros((2, pool.lifted.columns))
        self.multipliers = np.zeros(0)
        if pool.lifted.columns <= MOST_COLUMNS:
            self.simplex = Simplex.__new__(Simplex)
            self.simplex.start(pool, check_clock)
        self.set_cost(cost)

    @property
    def pivots(self):
        return self.simplex.pivots

    cpdef long long work(self) noexcept:
        """A count of the effort so far, in units of about a nanosecond."""
        return self.other_work + (0 if self.simplex is None else self.simplex.work)

    cpdef set_cost(self, cost):
        cdef const double* slopes = floats(cost, self.pool.lifted.columns)
        self.cost = cost
        if self.simplex is not None:
            self.simplex.set_cost(slopes)

    cpdef move_to(self, box):
        """Drops the cuts that do not hold on this box, and the idle ones."""
        self.pool.purge(box, PATIENCE)

    cpdef double solve(self, box, double cutoff) except? -1:
        """A bound on the cost over a box inside that of the last `move_to`; +inf if it is empty.

        Once the bound is above the cutoff, there may be no minimiser."""
        cdef double bound
        self.check_clock()
        self.solves += 1
        self.other_work += WORK_PER_SOLVE + WORK_PER_COLUMN * self.pool.lifted.columns
        self.z = None
        if self.simplex is not None:
            if self.solve_here(box, cutoff, &bound):
                return bound
            self.simplex.forget_basis()
            self.failures += 1
            if self.failures > FORGIVEN + FAILING_SHARE * self.solves:
                self.other_work, self.simplex = self.work(), None
        self.other_work += WORK_OUTSIDE + WORK_OUTSIDE_PER_ENTRY * self.pool.start[self.pool.rows]
        bound, self.z, self.duals = self.other(self.cost, box)
        return bound

    cdef bint solve_here(self, box, double cutoff, double* bound) except -1:
        cdef Simplex simplex = self.simplex
        cdef int outcome
        if len(self.multipliers) < self.pool.rows:
            self.multipliers = np.zeros(roomy(self.pool.rows))
        self.duals = self.multipliers
        cdef double* duals = floats(self.duals, self.pool.rows)
        simplex.follow_pool()
        simplex.set_box(self.pool.lifted.intervals(box))
        for _ in range(MOST_RUNS):
            with nogil:
                outcome = simplex.run(cutoff)
            if outcome == SOLVED or outcome == CUT_OFF:
                simplex.write_duals(duals)
                bound[0] = self.pool.bound(self.cost, self.duals, box)
                if outcome == SOLVED:
                    self.z = self.point
                    simplex.write_point(floats(self.z, simplex.n))
                if outcome == SOLVED or bound[0] > cutoff:
                    return True
                cutoff = INFINITY
            elif outcome == INFEASIBLE:
                simplex.write_ray(duals)
                if self.pool.bound(self.no_cost, self.duals, box) > 0:
                    bound[0] = INFINITY
                    return True
                if not simplex.excuse():
                    if not simplex.age:
                        break
                    simplex.invert()
            elif outcome == UNBOUNDED:
                # A point far out still gives cuts. The bound is taken over the true box.
                simplex.confine(FAR_UNITS, FAR_FACTOR)
            else:
                break
        return False
