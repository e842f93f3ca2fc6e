"""Lower bounds for one box: propagation, then rounds of LP solves and cuts."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, ceil, fabs, fma, nextafter
from libc.string cimport memcpy

from expcore._base._vectors cimport dot
from expcore._bounding._cutting._cuts cimport CutPool, Separator
from expcore._bounding._interval cimport (
    Interval, exactly, greater, lesser, minus, product_down, reciprocal, sum_down, times
)
from expcore._bounding._lifted cimport Lifted, floats
from expcore._bounding._lp._relaxation cimport Relaxation
from expcore._bounding._propagation cimport Propagator

# Rounds of cuts in one box; tangents converge slowly, and a split then does more.
cdef const Py_ssize_t MOST_ROUNDS = 60
# Another round of cuts is worth its LP while the last closed this share of the box's gap. The
# root's cuts serve the whole tree, so it is content with a part of that.
cdef const double PROGRESS = 0.1, ROOT_PATIENCE = 20
cdef const double GUESSED_GAP = 0.1  # of the LP's value, until there is an incumbent
# The rounds end once the slow ones have scored MOST_STALLS. A degenerate LP may need some rounds to
# move at all, so a slow round scores less while more cuts could close the gap: at the root 1
# instead of STALL, and elsewhere STALL instead of MOST_STALLS.
cdef const int STALL = 4, MOST_STALLS = 12
# The share of a column's width that reduced costs must have cut off.
cdef const double WORTH_PROPAGATING = 0.2
cdef const double PRICE_UPDATE = 0.03  # the running mean of the prices thus spans some thirty LPs
# The cutoff lies a hundredth of the allowed gap below the incumbent, which leaves the final bound
# nearly as tight as it can be. A box closes just inside the gap, so that rounding cannot reopen it.
cdef const double CUTOFF_DIVISOR = 100, CLOSING_SHARE = 0.99
# Tolerances that are worth more than the first share of the allowed gap are released, until what
# is withheld is worth the second.
cdef const double SPARED_LIMIT = 0.75, SPARED_SHARE = 0.5


@cython.final
@cython.no_gc
cdef class Node:
    """A box, and a bound on the objective at its feasible points below the cutoff."""

    cdef readonly object box
    cdef public double bound
    cdef readonly Py_ssize_t depth
    # For the pseudocosts, the split that made it: twice the variable plus the side, or −1; how far
    # the LP's point had to move; and the parent's bound.
    cdef Py_ssize_t origin
    cdef double distance, before


cdef Node new_node(box, double bound, Py_ssize_t depth):
    cdef Node node = Node.__new__(Node)
    node.box, node.bound, node.depth, node.origin = box, bound, depth, -1
    return node


cdef class Bounder:
    cdef readonly object formulation, root
    cdef readonly Propagator propagator
    cdef readonly Relaxation lp
    cdef readonly tuple tangents  # the Separators of the nonlinear terms, the envelopes first
    cdef readonly Separator cuts  # the global ones
    cdef Lifted lifted
    cdef Diagnosis diagnosis   # of z
    cdef readonly object z     # the last solution of a node's own LP
    cdef object cost
    cdef double offset
    cdef Interval origin, step  # of the objective's levels; the step is 0 if it has none
    # Points above the cutoff are discarded, and a box whose bound is `enough` is closed.
    cdef readonly double cutoff, enough
    cdef double discarded  # a bound on the objective above the cutoff
    cdef double allowed    # the gap
    cdef bint has_leeway

    def __init__(self, formulation, root, propagator, Relaxation lp, tangents, cuts, has_leeway):
        self.formulation, self.root, self.propagator, self.lp = formulation, root, propagator, lp
        self.tangents, self.cuts = tangents, cuts
        self.lifted, self.cost, self.offset = lp.pool.lifted, lp.cost, formulation.offset
        self.origin.lo, self.origin.hi, self.step.lo, self.step.hi = formulation.levels.enclosed()
        self.diagnosis = Diagnosis(self.lifted, formulation.sides, formulation.splittable)
        self.z = np.clip(0, *root.T)
        self.cutoff = self.enough = self.discarded = INFINITY
        self.has_leeway = has_leeway

    cdef int set_incumbent(self, double value, double gap) except -1:
        levels = self.formulation.levels
        cdef double cutoff = lesser(self.cutoff, levels.lowered(value - gap / CUTOFF_DIVISOR))
        # In fractions: the cutoff is so near a level that rounding could cost a whole step.
        self.cutoff, self.discarded = cutoff, levels.raised(cutoff)
        self.enough, self.allowed = value - CLOSING_SHARE * gap, gap
        self.set_leeway(self.has_leeway)
        return 0

    cpdef void set_leeway(self, bint has_leeway) noexcept:
        """With leeway, propagation keeps points well above the cutoff too.

        Open ends are closed from the extent of the points that are kept. If there are none,
        the bounds creep toward infinity instead, and never prove it.
        """
        cdef double cutoff = self.cutoff + 1 + fabs(self.cutoff) if has_leeway else self.cutoff
        self.has_leeway = has_leeway
        self.propagator.cutoff = nextafter(cutoff - self.offset, INFINITY)

    cpdef double on_objective(self, double lp_bound) except? -1:
        """The bound on the objective that follows from one on the LP's cost."""
        if lp_bound == INFINITY:
            return lp_bound
        if self.offset:
            lp_bound = nextafter(lp_bound + self.offset, -INFINITY)
        return self.raised(lp_bound)

    cdef double raised(self, double bound) noexcept:
        """As `Levels.raised`, but quick. It may leave a bound just above a level as it is."""
        if not (self.step.lo > 0 and fabs(bound) < 1e300):
            return bound
        cdef Interval above = minus(exactly(bound), self.origin)
        cdef double level = ceil(times(above, reciprocal(self.step)).lo)
        cdef double step = self.step.lo if level > 0 else self.step.hi
        if not fabs(level * step) < 1e300:
            return bound
        # An exact product is kept, so that a whole bound is whole.
        if fma(level, step, -level * step) == 0 and fabs(step) > 1e-200:
            return greater(bound, sum_down(self.origin.lo, level * step))
        return greater(bound, sum_down(self.origin.lo, product_down(level, step)))

    cpdef bint relax(self, Node node) except -1:
        """Raises a propagated node's bound and shrinks its box. Returns whether `z` is its own."""
        cdef Py_ssize_t columns = self.lifted.columns
        cdef const Interval* x = self.lifted.intervals(node.box)
        cdef const Interval* root = self.lifted.intervals(self.root)
        cdef double* z = floats(self.z, columns)
        cdef Diagnosis found = self.diagnosis
        cdef double value, gap, gain, last = -INFINITY
        cdef int stalls = 0
        cdef bint has_point = False
        self.lp.move_to(node.box)
        (<Separator?>self.tangents[0]).separate(self.z, node.box, True)
        for _ in range(MOST_ROUNDS):
            node.bound = greater(self.on_objective(self.solve(node.box)), node.bound)
            if self.lp.z is None or node.bound >= self.enough:
                break
            has_point = True
            memcpy(z, floats(self.lp.z, columns), columns * sizeof(double))
            if self.lp.pool.tighten(node.box, self.propagator.cutoff) > WORTH_PROPAGATING:
                if not self.propagator.tighten(node.box):
                    node.bound = INFINITY
                    return False
            found.take_prices(&self.lp.pool.price[0], PRICE_UPDATE)
            found.find_fractional(z, x)

            value = dot(floats(self.cost, columns), z, columns) + self.offset
            if not found.fractional_count and self.release_for_gap(value):
                last = -INFINITY
                continue
            gap = self.enough - value if self.enough < INFINITY else GUESSED_GAP * fabs(value)
            gain, last = value - last, value
            if node.depth == 0 and not gain < PROGRESS * gap / ROOT_PATIENCE:
                stalls = 0
            elif gain < PROGRESS * gap:
                found.score_errors(z, x, root)
                if node.depth == 0:
                    stalls += 1 if found.curable > PROGRESS * gap else STALL
                elif found.fractional_count or found.curable < found.total:
                    stalls += STALL if found.curable > gap else MOST_STALLS
            if stalls >= MOST_STALLS or not self.separate(self.z, node.box):
                break
        return has_point

    cdef bint release_for_gap(self, double value) noexcept:
        """Lets the LP use more of the rows' tolerances, if they alone keep its box open.

        Only a point that uses them as well can then close the gap. `value` is the LP's.
        """
        cdef CutPool pool = self.lp.pool
        cdef double worth = pool.withheld * pool.worth, spared = SPARED_SHARE * self.allowed
        if not (value > self.enough and self.allowed * SPARED_LIMIT < worth < INFINITY):
            return False
        pool.withheld *= spared / worth
        pool.releases += 1
        return True

    cpdef Py_ssize_t separate(self, z, box) except -1:
        cdef Separator separator
        cdef Py_ssize_t added = 0
        for separator in self.tangents:
            added += separator.separate(z, box)
        return added + self.cuts.separate(z, box)

    cpdef double solve(self, box) except? -1:
        """A bound on the LP's cost at the points of the box that are below the cutoff."""
        cdef double cutoff = self.propagator.cutoff, bound = self.lp.solve(box, cutoff)
        if bound > -INFINITY or self.lp.z is None:
            return bound
        # A rounding error in a reduced cost met an unbounded column. Points that cost more
        # than z need no bound but that, and the others may well lie in a finite box.
        cdef Py_ssize_t columns = self.lifted.columns
        inner = box.copy()
        bound = dot(floats(self.cost, columns), floats(self.lp.z, columns), columns)
        if not fabs(bound) < INFINITY:
            return -INFINITY
        self.propagator.cutoff = lesser(bound, cutoff)
        if self.propagator.tighten(inner):
            bound = lesser(bound, self.lp.pool.bound(self.cost, self.lp.duals, inner))
        self.propagator.cutoff = cutoff
        self.lp.pool.bound(self.cost, self.lp.duals, box)  # its reduced costs must be this box's
        return bound
