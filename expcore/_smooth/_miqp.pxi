"""Minimises ½ xᵀ H x + gᵀ x within rows and bounds, with some of x whole.

This is depth-first branch and bound with pseudocosts, over the dual active-set method, for small
dense problems. It has no cuts and no presolve, but a node costs microseconds, and it can skip given
assignments of general integers, which a MILP cannot state in linear rows.
"""

cimport cython
from libc.math cimport INFINITY, fabs, floor
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena, doubles, fit, indices
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport add_multiple, clear, copy, dot
from expcore._evaluation._caller cimport Caller

# Nearer to an integer than this, a branching would gain next to nothing.
cdef const double INTEGRALITY = 1e-6
# A search gets at least `ROOTS` times the arithmetic of its root node, and `LEAST_PERSISTENCE`
# times as much again while it has no solution.
cdef const double ROOTS = 2, LEAST_PERSISTENCE = 3
cdef const Py_ssize_t SNAPSHOT_DOUBLES = 2**22  # in all, which limits the depth
# Levels for each integer, and beside them. A general integer may be branched on more than once.
cdef const Py_ssize_t DEPTH_PER_INTEGER = 3, SPARE_DEPTH = 10
cdef const double LEAST_GAIN = 1e-9  # a solution must be better by more than rounding, also near 0
# The mean increase stands in for an integer's own pseudocost, with the weight of this many
# branchings: more is steadier, and slower to tell integers apart. Its first value need only be
# positive.
cdef const double PRIOR_WEIGHT = 0.3, FIRST_INCREASE = 1e-3
cdef const double LEAST_INCREASE = 1e-3  # of the mean, so that a side with none leaves a score
# A child that fails counts as this many mean increases at most: its own may be infinite.
cdef const double FAILED_INCREASE = 10
cdef const double LEAST_DISTANCE = 0.1  # a increase over a shorter one would swamp the pseudocost


@cython.final
cdef class MiqpTree(Arena):
    def __init__(self, Caller caller, const uint8_t[::1] integer):
        """`integer` flags the leading variables."""
        cdef Py_ssize_t j
        self.qp, self.integers = DualActiveSet(caller), indices(&self.blocks, integer.shape[0])
        for j in range(integer.shape[0]):
            if integer[j]:
                self.integers[self.count] = j
                self.count += 1
        self.origin = doubles(&self.blocks, 6 * self.count)
        self.assignment, self.pseudocosts = self.origin + self.count, self.origin + 2 * self.count

    cdef bint search(self, double gap, double arithmetic, double most) except -1 nogil:
        cdef double start = self.qp.caller.arithmetic
        self.cutoff, self.gap, self.mean_increase, self.nodes = INFINITY, gap, FIRST_INCREASE, 0
        self.found, self.complete = False, True
        clear(self.pseudocosts, 4 * self.count)
        fit(&self.blocks, &self.x, self.qp.n)
        if self.qp.start() and self.qp.solve():
            self.capacity = (
                (DEPTH_PER_INTEGER * self.count + SPARE_DEPTH) * state_size(self.qp, self.qp.n)
            )
            self.capacity = min(self.capacity, SNAPSHOT_DOUBLES)
            arithmetic = max(arithmetic, ROOTS * (self.qp.caller.arithmetic - start))
            self.limit_if_found = self.qp.caller.arithmetic + arithmetic
            self.limit = self.qp.caller.arithmetic + max(most, LEAST_PERSISTENCE * arithmetic)
            explore(self, 0, objective(self.qp))
        return self.found


cdef double objective(DualActiveSet qp) noexcept nogil:
    cdef Py_ssize_t i
    clear(qp.dual_step, qp.n)
    for i in range(qp.n):
        add_multiple(qp.dual_step, qp.x[i], qp.hessian + i * qp.n, i + 1)
    return dot(qp.gradient, qp.x, qp.n) + 0.5 * dot(qp.dual_step, qp.dual_step, qp.n)


cdef bint tighten(DualActiveSet qp, Py_ssize_t variable, double side, double value) except -1 nogil:
    """Move a variable's lower (side +1) or upper (−1) bound, and solve again."""
    cdef Py_ssize_t constraint = qp.m + variable
    (qp.lower if side > 0 else qp.upper)[constraint] = value
    # If it was active at its old value, entering again drops that.
    if violation(qp, constraint, side) > NEGLIGIBLE and not add_constraint(qp, constraint, side):
        return False
    return qp.solve()


cdef inline double estimate(MiqpTree tree, Py_ssize_t k, int up) noexcept nogil:
    cdef const double* seen = tree.pseudocosts + 4 * k + 2 * up
    return (seen[0] + PRIOR_WEIGHT * tree.mean_increase) / (seen[1] + PRIOR_WEIGHT)


cdef Py_ssize_t fractional_integer(MiqpTree tree) noexcept nogil:
    """The integer whose branching should raise the bound most, or −1 if all are whole."""
    cdef Py_ssize_t k, chosen = -1
    cdef double value, whole, part, score, best = -1, least = LEAST_INCREASE * tree.mean_increase
    for k in range(tree.count):
        value = tree.qp.x[tree.integers[k]]
        whole = nearest_integer(value)
        tree.assignment[k] = tree.origin[k] + whole + 0.0
        if fabs(value - whole) > INTEGRALITY:
            part = value - whole + (value < whole)
            score = (part * estimate(tree, k, 0) + least) * (
                (1 - part) * estimate(tree, k, 1) + least
            )
            if score > best:
                chosen, best = k, score
    return chosen


cdef int explore(MiqpTree tree, Py_ssize_t used, double value) except -1 nogil:
    """Search below the solved node that the QP holds, whose objective is `value`."""
    cdef Py_ssize_t k = fractional_integer(tree), bounds
    cdef double x
    if k >= 0:
        x = tree.qp.x[tree.integers[k]]
        return branch(tree, used, value, k, floor(x), x > nearest_integer(x))
    if tree.excluded is None or tree.excluded.find(
        tree.assignment, tree.excluded.hash(tree.assignment)
    ) < 0:
        value = objective(tree.qp)
        tree.cutoff, tree.found = value - tree.gap * fabs(value) - LEAST_GAIN, True
        tree.limit = tree.limit_if_found
        copy(tree.x, tree.qp.x, tree.qp.n)
        return 0
    # Close in on the excluded assignment: all that is cut away from it gets searched.
    for k in range(tree.count):
        bounds, x = tree.qp.m + tree.integers[k], nearest_integer(tree.qp.x[tree.integers[k]])
        if tree.qp.lower[bounds] < tree.qp.upper[bounds]:
            if x < tree.qp.upper[bounds]:
                return branch(tree, used, value, k, x, True)
            return branch(tree, used, value, k, x - 1, False)
    return 0


cdef int branch(
    MiqpTree tree, Py_ssize_t used, double value, Py_ssize_t k, double below, bint down_first
) except -1 nogil:
    """The snapshots of the nodes above take `used` doubles."""
    cdef Py_ssize_t q = tree.qp.q, size = state_size(tree.qp, q), variable = tree.integers[k]
    cdef double x = tree.qp.x[variable], distance, increase, if_failed
    cdef int child, up
    cdef bint solved
    if used + size > tree.capacity:
        tree.complete = False
        return 0
    fit(&tree.blocks, &tree.snapshots, used + size)
    copy(tree.snapshots + used, tree.qp.state, size)
    count_arithmetic(tree.qp, size + 10 * tree.count)
    for child in range(2):
        if value >= tree.cutoff:
            break
        if tree.qp.caller.arithmetic >= tree.limit:
            tree.complete = False
            break
        if child:
            copy(tree.qp.state, tree.snapshots + used, size)
        up = child == down_first
        tree.nodes += 1
        tree.qp.q, tree.qp.increase, tree.qp.cutoff = q, 0, tree.cutoff - value
        solved = tighten(tree.qp, variable, 1 if up else -1, below + up)
        distance = fabs(below + up - x)
        if distance > INTEGRALITY:
            if_failed = min(tree.cutoff - value, FAILED_INCREASE * tree.mean_increase)
            increase = (tree.qp.increase if solved else if_failed) / max(distance, LEAST_DISTANCE)
            tree.pseudocosts[4 * k + 2 * up] += increase
            tree.pseudocosts[4 * k + 2 * up + 1] += 1
            if solved:
                tree.mean_increase += (increase - tree.mean_increase) / (tree.nodes + 1)
        if solved:
            explore(tree, used + size, value + tree.qp.increase)
    return 0
