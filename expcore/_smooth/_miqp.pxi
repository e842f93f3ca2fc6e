"""Depth-first branch and bound over the dual active-set method, for small dense problems.

It has no cuts and no presolve, but a node costs microseconds, it takes a Hessian, and it can
skip given assignments of general integers, which a MILP cannot state in linear rows.
"""

cimport cython
from libc.math cimport INFINITY, fabs, floor
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena, doubles, fit, indices
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport add_multiple, clear, copy, dot
from expcore._evaluation._caller cimport Caller

# Nearer to an integer than this, a branching would gain next to nothing.
cdef const double WHOLE = 1e-6
# A search gets at least so many times what its root took, and so many times that to find anything.
cdef const double ROOTS = 2, LEAST_PERSISTENCE = 3
cdef const Py_ssize_t SNAPSHOT_DOUBLES = 2**22  # in all, which limits the depth
# Levels for each integer, and beside them. A general integer may be branched on more than once.
cdef const Py_ssize_t DEPTH_PER_INTEGER = 3, SPARE_DEPTH = 10
cdef const double LEAST_GAIN = 1e-9  # a solution must be better by more than rounding, also near 0
# The mean rise stands in for an integer's own pseudocost, with the weight of this many branchings:
# more is steadier, and slower to tell integers apart. Its first value need only be positive.
cdef const double PRIOR_WEIGHT = 0.3, FIRST_RISE = 1e-3
cdef const double LEAST_RISE = 1e-3  # mean rises, so that a side with none does not zero the score
# A child that fails counts as this many mean rises at most: its own may be infinite.
cdef const double FAILED_RISE = 10
cdef const double LEAST_DISTANCE = 0.1  # a rise over a shorter one would swamp the pseudocost


@cython.final
cdef class Tree(Arena):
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
        self.bar, self.gap, self.mean_rise, self.nodes = INFINITY, gap, FIRST_RISE, 0
        self.found, self.complete = False, True
        clear(self.pseudocosts, 4 * self.count)
        fit(&self.blocks, &self.x, self.qp.n)
        if self.qp.start() and self.qp.solve():
            self.room = (
                (DEPTH_PER_INTEGER * self.count + SPARE_DEPTH) * state_size(self.qp, self.qp.n)
            )
            self.room = min(self.room, SNAPSHOT_DOUBLES)
            arithmetic = max(arithmetic, ROOTS * (self.qp.caller.arithmetic - start))
            self.limit_if_found = self.qp.caller.arithmetic + arithmetic
            self.limit = self.qp.caller.arithmetic + max(most, LEAST_PERSISTENCE * arithmetic)
            explore(self, 0, objective(self.qp))
        return self.found


cdef double objective(DualActiveSet qp) noexcept nogil:
    cdef Py_ssize_t i
    clear(qp.shift, qp.n)
    for i in range(qp.n):
        add_multiple(qp.shift, qp.x[i], qp.hessian + i * qp.n, i + 1)
    return dot(qp.gradient, qp.x, qp.n) + 0.5 * dot(qp.shift, qp.shift, qp.n)


cdef bint tighten(DualActiveSet qp, Py_ssize_t variable, double side, double value) except -1 nogil:
    """Move a variable's lower (side +1) or upper (−1) bound, and solve again."""
    cdef Py_ssize_t constraint = qp.m + variable
    (qp.lower if side > 0 else qp.upper)[constraint] = value
    # If it was active at its old value, entering again drops that.
    if shortfall(qp, constraint, side) > NEGLIGIBLE and not enter(qp, constraint, side):
        return False
    return qp.solve()


cdef inline double estimate(Tree tree, Py_ssize_t k, int up) noexcept nogil:
    cdef const double* seen = tree.pseudocosts + 4 * k + 2 * up
    return (seen[0] + PRIOR_WEIGHT * tree.mean_rise) / (seen[1] + PRIOR_WEIGHT)


cdef Py_ssize_t fractional_integer(Tree tree) noexcept nogil:
    """The integer whose branching should raise the bound most, or −1 if all are whole."""
    cdef Py_ssize_t k, chosen = -1
    cdef double value, whole, part, score, best = -1, least = LEAST_RISE * tree.mean_rise
    for k in range(tree.count):
        value = tree.qp.x[tree.integers[k]]
        whole = nearest_integer(value)
        tree.assignment[k] = tree.origin[k] + whole + 0.0
        if fabs(value - whole) > WHOLE:
            part = value - whole + (value < whole)
            score = (part * estimate(tree, k, 0) + least) * (
                (1 - part) * estimate(tree, k, 1) + least
            )
            if score > best:
                chosen, best = k, score
    return chosen


cdef int explore(Tree tree, Py_ssize_t used, double value) except -1 nogil:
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
        tree.bar, tree.found = value - tree.gap * fabs(value) - LEAST_GAIN, True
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
    Tree tree, Py_ssize_t used, double value, Py_ssize_t k, double below, bint down_first
) except -1 nogil:
    """The snapshots of the nodes above take `used` doubles."""
    cdef Py_ssize_t q = tree.qp.q, size = state_size(tree.qp, q), variable = tree.integers[k]
    cdef double x = tree.qp.x[variable], distance, rise
    cdef int child, up
    cdef bint solved
    if used + size > tree.room:
        tree.complete = False
        return 0
    fit(&tree.blocks, &tree.snapshots, used + size)
    copy(tree.snapshots + used, tree.qp.state, size)
    charge(tree.qp, size + 10 * tree.count)
    for child in range(2):
        if value >= tree.bar:
            break
        if tree.qp.caller.arithmetic >= tree.limit:
            tree.complete = False
            break
        if child:
            copy(tree.qp.state, tree.snapshots + used, size)
        up = child == down_first
        tree.nodes += 1
        tree.qp.q, tree.qp.rise, tree.qp.cutoff = q, 0, tree.bar - value
        solved = tighten(tree.qp, variable, 1 if up else -1, below + up)
        distance = fabs(below + up - x)
        if distance > WHOLE:
            rise = tree.qp.rise if solved else min(tree.bar - value, FAILED_RISE * tree.mean_rise)
            rise /= max(distance, LEAST_DISTANCE)
            tree.pseudocosts[4 * k + 2 * up] += rise
            tree.pseudocosts[4 * k + 2 * up + 1] += 1
            if solved:
                tree.mean_rise += (rise - tree.mean_rise) / (tree.nodes + 1)
        if solved:
            explore(tree, used + size, value + tree.qp.rise)
    return 0
