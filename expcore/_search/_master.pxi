"""The master problem, which proposes integers from the tangents at the points so far.

As a MILP it is outer approximation (Duran and Grossmann): minimise η, where η is above f's
tangents and each row's tangents are within its bounds. A function that has looked convex gives a
cut at every tangent, and any other only at the centre, which may be violated at a penalty.
Given the Lagrangian's Hessian it is instead the SQP model at the centre, with integers.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena, doubles, fit, indices
from expcore._base._numbers cimport numbers_at, write_numbers
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport add_multiple, clamp, clear, copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport (
    can_slide, f_of, half_width, has_finite_values, id_of, is_free, values_of, x_of,
)
from expcore._evaluation._store cimport Store
from expcore._smooth._derivatives._derivatives cimport unit_at
from expcore._smooth._local cimport LocalSolver, Tangent, Tangents, write_linear_rows
from expcore._smooth._qp cimport MiqpTree
from expcore._smooth._rows cimport Rows, abandon_row, add_entry, end_row, reserve_rows

cdef const double GAP = 0.05  # of the predicted change from the centre; the model is no more exact
cdef const double SLACK_PENALTY = 100  # in units of f, so that a slack is a last resort
# About so many recent cuts stay though their rows were slack.
cdef const Py_ssize_t SLACK_CUTS = 300
# A row this near its bound, in units of its scale, was active, and its cut always stays.
cdef const double ACTIVE = 1e-5
# A proposal must promise this share of f's size, or it would only tie with the cutoff. That size
# is taken to lie between `LEAST_F_SIZE` and 1 unit, as f may be near 0 or have a large offset.
cdef const double LEAST_DECREASE = 2e-5, LEAST_F_SIZE = 0.1
cdef const double MOST_DECREASE = 1e9  # in units of f; keeps the model bounded where no cut does
# Where f's slopes vanish, this share of its curvature is its unit.
cdef const double CURVATURE_IN_UNIT = 1e-3
# A coefficient below this share of a cut's scale is the differences' error.
cdef const double NEGLIGIBLE = 1e-8
# The share of a proposal's move that a nonlinear variable takes. In full it may end on a bound
# where a function fails.
cdef const double NONLINEAR_SHARE = 0.9
# In units; the steps that measure a Hessian.
cdef const double HESSIAN_STEP = 0.01, INTEGER_HESSIAN_STEP = 0.1
# The tree's QPs must be strictly convex, and so little hardly moves the optimum.
cdef const double DAMPING = 1e-7
cdef const Py_ssize_t TREE_VARIABLES = 200  # HiGHS takes a linear model with more
cdef const double HIGHS_ARITHMETIC = 2e7  # it is asked only once the tree has had half as much
cdef const double PERSISTENCE = 3  # the tree works this many times as long while it has no proposal


# How far one model is trusted.
cdef struct TrustRegion:
    bint is_quadratic
    double radius   # for each integer
    double changes  # for all those at a bound together, binaries above all
    Py_ssize_t failures


@cython.final
cdef class Master(Arena):
    """Its variables are the move from the last tangent's point, the change η in f, and slacks."""

    cdef Evaluator evaluator
    cdef Store store
    cdef LocalSolver solver
    cdef Tangents tangents
    cdef MiqpTree tree
    cdef object by_highs
    cdef Py_ssize_t n, centre, slacks
    cdef double f_unit
    cdef double* unit
    cdef double* hessian
    cdef double* measured        # the Lagrangian's Hessian by differences
    cdef Py_ssize_t measured_at  # or −1
    cdef bint use_measured
    cdef Py_ssize_t* places
    cdef double* point           # the proposal

    def __init__(self, LocalSolver solver, by_highs):
        cdef Py_ssize_t j
        self.solver, self.tangents, self.by_highs = solver, solver.tangents, by_highs
        self.evaluator, self.store, self.n = solver.evaluator, solver.store, solver.store.n
        self.tree = MiqpTree(self.evaluator.caller, self.evaluator.polytope.integer)
        self.tree.excluded, self.measured_at = solver.tried, -1
        self.unit, self.point = doubles(&self.blocks, self.n), doubles(&self.blocks, self.n)
        self.places = indices(&self.blocks, self.n)
        for j in range(self.n):
            self.places[j] = j

    cdef bint take_centre(self, bint is_quadratic) except -1 nogil:
        """Choose the units. False if a quadratic model would have no curvature."""
        cdef Rows* rows = &self.tangents.kept[self.tangents.count - 1].gradients
        cdef Py_ssize_t j, k, n = self.n
        cdef double curvature = 0
        self.centre, self.f_unit = self.tangents.kept[self.tangents.count - 1].point, 0
        for j in range(n):
            self.unit[j] = 1
            if is_free(self.evaluator, j) and not self.evaluator.polytope.integer[j]:
                self.unit[j] = unit_at(self.evaluator, x_of(self.store, self.centre), j)
        for k in range(rows.start[1]):
            self.f_unit = max(self.f_unit, fabs(rows.value[k] * self.unit[rows.column[k]]))
        if self.f_unit == 0:
            self.f_unit = self.solver.sqp.merit.spread
        if not is_quadratic:
            return True
        fit(&self.blocks, &self.hessian, n * n)
        if self.use_measured:
            copy(self.hessian, self.measured, n * n)
        else:
            clear(self.hessian, n * n)
            self.solver.curvature.add_to(self.hessian, n, self.places, 1, self.multipliers())
        self.solver.sqp.subproblem.convexify(self.hessian, self.unit, n)
        for j in range(n):
            curvature = max(curvature, self.hessian[j * n + j] * self.unit[j] * self.unit[j])
        self.f_unit = max(self.f_unit, CURVATURE_IN_UNIT * curvature)
        return curvature > 0

    cdef const double* multipliers(self) noexcept nogil:
        """Those of the nonlinear rows."""
        cdef const double* multipliers = self.solver.multipliers_at(self.centre)
        if multipliers == NULL:
            multipliers = self.solver.sqp.multipliers
        return multipliers + self.evaluator.polytope.rows

    cdef int write_gradient(self, Py_ssize_t point, double* gradient) except -1 nogil:
        """Write the Lagrangian's gradient at a stored point."""
        cdef const double* jacobian = self.solver.derivatives.at(
            point, self.solver.derivatives.is_nonlinear
        )
        cdef const double* multipliers = self.multipliers()
        cdef Py_ssize_t i
        copy(gradient, jacobian, self.n)
        for i in range(self.evaluator.m):
            add_multiple(gradient, multipliers[i], jacobian + (1 + i) * self.n, self.n)
        return 0

    cdef double difference_step(self, Py_ssize_t j) noexcept nogil:
        """A step from the centre, toward the middle of the box."""
        cdef double step = HESSIAN_STEP * self.unit[j]
        if self.evaluator.polytope.integer[j]:
            step = INTEGER_HESSIAN_STEP if self.evaluator.relax else 1
        cdef double middle = self.evaluator.lower[j] + half_width(self.evaluator, j)
        return -step if x_of(self.store, self.centre)[j] > middle else step

    cdef int test_linear_variables(self) except -1 nogil:
        """A variable that no solve has moved, as behind a closed switch, may only look linear."""
        cdef Py_ssize_t j, point
        copy(self.point, x_of(self.store, self.centre), self.n)
        for j in range(self.n):
            if can_slide(self.evaluator, j) and not self.solver.derivatives.is_nonlinear[j]:
                self.point[j] += self.difference_step(j)
        point = id_of(self.evaluator, self.point)
        if has_finite_values(self.store, point):
            self.solver.derivatives.at(point, self.tangents.every_column)
        return 0

    cdef int measure_hessian(self) except -1 nogil:
        """The Hessian by differences of gradients, for when the learnt one has misled."""
        cdef Py_ssize_t j, k, point, n = self.n
        cdef const uint8_t* is_nonlinear = self.solver.derivatives.is_nonlinear
        self.take_centre(False)
        self.test_linear_variables()
        fit(&self.blocks, &self.measured, (n + 1) * n)
        clear(self.measured, n * n)
        cdef double* base = self.measured + n * n
        cdef double* row
        self.write_gradient(self.centre, base)
        for j in range(n):
            if not (is_nonlinear[j] and can_slide(self.evaluator, j)):
                continue
            copy(self.point, x_of(self.store, self.centre), n)
            self.point[j] += self.difference_step(j)
            point, row = id_of(self.evaluator, self.point), self.measured + j * n
            if has_finite_values(self.store, point):
                self.write_gradient(point, row)
                for k in range(n):
                    row[k] = (row[k] - base[k]) / self.difference_step(j) if is_nonlinear[k] else 0
        for j in range(n):
            row = self.measured + j * n
            for k in range(j):
                row[k] = self.measured[k * n + j] = 0.5 * row[k] + 0.5 * self.measured[k * n + j]
        self.measured_at, self.use_measured = self.centre, True
        return 0

    cdef bint propose(self, TrustRegion region, double cutoff, double arithmetic) except -1 nogil:
        """Write the best predicted point with a value below `cutoff`, and integers not tried."""
        cdef Py_ssize_t j, age, tangents = 1 if region.is_quadratic else self.tangents.count
        cdef bint is_small, found = False
        write_linear_rows(
            self.tree.qp, self.evaluator.polytope, x_of(self.store, self.centre), self.unit
        )
        self.slacks = 0
        for age in range(tangents):
            self.write_cuts(age)
        self.write_variables(region, cutoff)
        is_small = self.tree.qp.n <= TREE_VARIABLES
        if is_small:
            found = self.tree.search(GAP, arithmetic, PERSISTENCE * arithmetic)
        if found:
            copy(self.point, self.tree.x, self.n)
        elif region.is_quadratic or (is_small and self.tree.complete):
            return False
        elif is_small and 2 * PERSISTENCE * arithmetic < HIGHS_ARITHMETIC:
            return False
        else:
            self.evaluator.caller.arithmetic += HIGHS_ARITHMETIC
            with gil:
                found = write_numbers(self.point, self.ask_highs(), self.n)
            self.evaluator.caller.tick()
        for j in range(self.n):
            if self.solver.derivatives.is_nonlinear[j] and not self.evaluator.polytope.integer[j]:
                self.point[j] *= NONLINEAR_SHARE
            self.point[j] = clamp(
                x_of(self.store, self.centre)[j] + self.unit[j] * self.point[j],
                self.evaluator.lower[j],
                self.evaluator.upper[j],
            )
            if self.evaluator.polytope.integer[j]:
                self.point[j] = nearest_integer(self.point[j])
        return found

    cdef int write_cuts(self, Py_ssize_t age) except -1 nogil:
        cdef Tangent* tangent = self.tangents.kept + self.tangents.count - 1 - age
        cdef Py_ssize_t i, width = self.store.width
        reserve_rows(
            &self.tree.qp.blocks, &self.tree.qp.rows, 2 * width, 2 * (
                tangent.gradients.entries + width
            )
        )
        self.write_cut(tangent, age, 0, 1, f_of(self.store, self.centre))
        for i in range(1, width):
            self.write_cut(tangent, age, i, 1, self.evaluator.row_upper[i - 1])
            self.write_cut(tangent, age, i, -1, self.evaluator.row_lower[i - 1])
        self.evaluator.caller.arithmetic += 10 * (width + tangent.gradients.entries)
        return 0

    cdef void write_cut(
        self, const Tangent* tangent, Py_ssize_t age, Py_ssize_t function, double sign, double bound
    ) noexcept nogil:
        cdef const Rows* gradients = &tangent.gradients
        cdef Rows* rows = &self.tree.qp.rows
        cdef const double* x = x_of(self.store, tangent.point)
        cdef const double* centre = x_of(self.store, self.centre)
        cdef bint is_convex = self.tangents.convex[function]
        cdef bint is_concave = self.tangents.concave[function]
        cdef bint is_trusted = is_convex if sign > 0 else is_concave
        cdef double room = sign * (bound - values_of(self.store, tangent.point)[function])
        cdef double size = 0, change = 0, slope
        cdef Py_ssize_t j, k
        if function and not is_trusted:
            is_trusted = self.tangents.supports(tangent, function, sign > 0)
        if not fabs(bound) < INFINITY or (age and (not is_trusted or is_convex and is_concave)):
            return
        for k in range(gradients.start[function], gradients.start[function + 1]):
            j = gradients.column[k]
            size = max(size, fabs(gradients.value[k] * self.unit[j]))
            change += sign * gradients.value[k] * (centre[j] - x[j])
        if function and room > ACTIVE * size and age * self.store.width >= SLACK_CUTS:
            return
        size = size if function else self.f_unit
        if not (0 < size < INFINITY and fabs(room - change) < INFINITY):
            return
        for k in range(gradients.start[function], gradients.start[function + 1]):
            slope = sign * gradients.value[k] * self.unit[gradients.column[k]] / size
            if fabs(slope) >= NEGLIGIBLE:
                add_entry(rows, gradients.column[k], slope)
        if not function:
            add_entry(rows, self.n, -1)
        elif not is_trusted:
            self.slacks += 1
            add_entry(rows, self.n + self.slacks, -1)
        end_row(rows, -INFINITY, (room - change) / size)

    cdef int write_variables(self, TrustRegion region, double cutoff) except -1 nogil:
        cdef Py_ssize_t j, k, n = self.n, size = n + 1 + self.slacks
        cdef const double* x = x_of(self.store, self.centre)
        cdef double radius
        self.tree.qp.resize(size)
        cdef double* low = self.tree.qp.low
        cdef double* high = self.tree.qp.high
        cdef double* hessian = self.tree.qp.hessian
        reserve_rows(&self.tree.qp.blocks, &self.tree.qp.rows, 1, n)
        for j in range(n):
            radius = region.radius if self.evaluator.polytope.integer[j] else INFINITY
            radius = 0 if self.evaluator.unordered[j] else radius
            low[j] = max(self.evaluator.lower[j] - x[j], -radius) / self.unit[j]
            high[j] = min(self.evaluator.upper[j] - x[j], radius) / self.unit[j]
            if self.evaluator.polytope.integer[j] and (low[j] == 0) != (high[j] == 0):
                add_entry(&self.tree.qp.rows, j, 1 if low[j] == 0 else -1)
            if region.is_quadratic:
                for k in range(j + 1):
                    hessian[j * size + k] = self.hessian[j * n + k] * (
                        self.unit[j] * self.unit[k] / self.f_unit
                    )
        if region.changes < INFINITY:
            end_row(&self.tree.qp.rows, -INFINITY, region.changes)
        else:
            abandon_row(&self.tree.qp.rows)
        for j in range(n, size):
            self.tree.qp.gradient[j], low[j], high[j] = SLACK_PENALTY, 0, INFINITY
        self.tree.qp.gradient[n], low[n] = 1, -MOST_DECREASE
        high[n] = (cutoff - f_of(self.store, self.centre)) / self.f_unit
        high[n] -= LEAST_DECREASE * clamp(fabs(cutoff) / self.f_unit, LEAST_F_SIZE, 1)
        for j in range(size):
            hessian[j * size + j] += DAMPING * max(self.tree.qp.gradient[j], 1.0)
        for k in range(self.tree.count):
            self.tree.origin[k] = x[self.tree.integers[k]]
        return 0

    cdef object ask_highs(self):
        cdef Rows* rows = &self.tree.qp.rows
        cdef Py_ssize_t k, size = self.tree.qp.n
        return self.by_highs(
            numbers_at(self.tree.qp.gradient, size),
            (
                numbers_at(rows.value, rows.entries),
                [rows.column[k] for k in range(rows.entries)],
                [rows.start[k] for k in range(rows.count + 1)],
            ),
            (numbers_at(rows.lower, rows.count), numbers_at(rows.upper, rows.count)),
            (numbers_at(self.tree.qp.low, size), numbers_at(self.tree.qp.high, size)),
            self.solver.tried.x(range(self.solver.tried.count))
            - numbers_at(self.tree.origin, self.tree.count),
        )
