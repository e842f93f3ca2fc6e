"""αBB (Adjiman, Dallwig, Floudas and Neumaier 1998) for terms of several operations.

A term is a column, seen as a function f of the variables. On a box [l, u],
    L(x) = f(x) + sum(α_i (x_i - l_i) (x_i - u_i))
lies below f, and is convex once α outweighs the interval Hessian of f. Its tangents are cuts.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int8_t

from expcore._bounding._interval cimport (
    Interval, between, clip, derivatives, down, exactly, greater, image, is_bounded, is_empty,
    magnitude, minus, plus, product_up, scaled, times, up
)
from expcore._bounding._lifted cimport Lifted, floats
from expcore._functions._tape cimport Op

# A Hessian is costly, and on wide boxes of no use. So a term that gives no cut sits out one round
# for every so many misses, up to a limit, since boxes narrow.
cdef const Py_ssize_t MISSES_PER_REST = 8, LONGEST_REST = 16


cdef inline Py_ssize_t entry(Py_ssize_t k, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    """The place in a jet of the second derivative by variables a and b."""
    return 1 + k + (a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a)


cdef inline bint is_zero(Interval x) noexcept nogil:
    return x.lo == 0 == x.hi


cdef class Term:
    cdef readonly Py_ssize_t column
    cdef Py_ssize_t k                # variables
    cdef const int32_t[::1] steps    # those variables, then the columns that lead to `column`
    cdef int curvature               # 1 or −1 if known to be convex or concave on the root box
    cdef Py_ssize_t misses           # tries in a row that gave no cut
    cdef Py_ssize_t rest             # tries still to skip because of them

    def __init__(self, Lifted lifted, steps, int curvature):
        self.column, self.curvature = steps[len(steps) - 1], curvature
        self.steps = np.array(steps, dtype=np.int32)
        self.k = np.count_nonzero(np.less(steps, lifted.n))


cdef double gershgorin(
    const Interval* jet, double sign, Term term, Py_ssize_t a, const Interval* box
) noexcept nogil:
    """α_a = max(0, -(H_aa - sum(|H_ab| d_b / d_a)) / 2), where d is the box's widths."""
    cdef Py_ssize_t b
    cdef double excess = 0, width = box[term.steps[a]].hi - box[term.steps[a]].lo
    if width == 0:
        return 0
    for b in range(term.k):
        if b != a:
            excess = up(excess + product_up(
                magnitude(jet[entry(term.k, a, b)]), box[term.steps[b]].hi - box[term.steps[b]].lo
            ))
    return greater(0, up(up(excess / width) - scaled(sign, jet[entry(term.k, a, a)]).lo) / 2)


cdef class AlphaCuts(Separator):
    cdef list terms
    # Scratch. A jet is Intervals: a value, k first derivatives, then the lower triangle of
    # the Hessian by rows. The jet of column j is the place[j]-th.
    cdef int32_t[::1] place
    cdef double[:, ::1] jets
    cdef double[:, ::1] point        # a box of no width
    cdef int8_t[::1] operands        # room for the Operands of one claim

    def __init__(self, CutPool pool, list terms, sides, root):
        cdef Term term
        cdef Py_ssize_t length, room = 1, k = 1
        Separator.__init__(self, pool, sides, root)
        self.terms = terms
        for term in terms:
            length = 1 + term.k if term.curvature else entry(term.k, term.k, 0)
            room, k = max(room, term.steps.shape[0] * length), max(k, term.k)
        self.place = np.zeros(self.lifted.columns, dtype=np.int32)
        self.jets = np.zeros((room, 2))
        self.point = np.zeros((self.lifted.columns, 2))
        self.operands = np.zeros(k * sizeof(Operand), dtype=np.int8)

    cpdef Py_ssize_t separate(self, z, box, bint renew=False) except -1:
        cdef const Interval* x = self.lifted.intervals(box)
        cdef Term term
        cdef const double* at = floats(z, self.lifted.columns)
        cdef int side, found, added = 0
        for term in self.terms:
            if term.rest:
                term.rest -= 1
                continue
            found = 0
            with nogil:
                for side in range(1, 3):
                    if self.sides[term.column] & side and term.curvature != 2 * side - 3:
                        found += self.cut(term, 3 - 2 * side, at, x)
            term.misses = 0 if found or term.curvature else term.misses + 1
            term.rest = min(term.misses // MISSES_PER_REST, LONGEST_REST)
            added += found
        return added

    def hessian(self, Term term, box):
        """The term's interval Hessian, of shape (k, k, 2), or None if it may not exist."""
        if term.curvature or term not in self.terms:
            raise ValueError("no room is kept for this term's Hessian")
        cdef const Interval* jet = self.expand(term, self.lifted.intervals(box), True)
        if jet == NULL:
            return None
        cdef Py_ssize_t first = (term.steps.shape[0] - 1) * entry(term.k, term.k, 0)
        places = [[entry(term.k, a, b) for a in range(term.k)] for b in range(term.k)]
        return np.asarray(self.jets)[first:][places]

    cdef Interval* expand(self, Term term, const Interval* box, bint second) noexcept nogil:
        """The term's jet, without the Hessian unless `second`. NULL if it may not be so smooth."""
        cdef Py_ssize_t step, j, i, a, b, row, k = term.k
        cdef Py_ssize_t length = entry(k, k, 0) if second else 1 + k
        cdef Interval* jets = <Interval*>&self.jets[0, 0]
        cdef Interval* w = NULL
        cdef const Interval* u
        cdef const Interval* v
        cdef Interval slope, curvature, part
        cdef double weight
        cdef int op
        for step in range(term.steps.shape[0]):
            j = term.steps[step]
            op, w = self.lifted.op[j], jets + step * length
            self.place[j] = step
            for i in range(length):
                w[i] = exactly(0)
            if op == Op.VARIABLE:
                w[0], w[1 + step] = box[j], exactly(1)
            elif op == Op.ADD:
                row = self.lifted.left[j]
                w[0] = between(-self.lifted.row_range[row, 1], -self.lifted.row_range[row, 0])
                for a in range(self.lifted.row_start[row], self.lifted.row_start[row + 1] - 1):
                    u = jets + self.place[self.lifted.entry_column[a]] * length
                    weight = self.lifted.entry_value[a]
                    for i in range(length):
                        if not is_zero(u[i]):
                            part = scaled(weight, u[i])
                            if not self.lifted.is_exact[row]:
                                part = between(down(part.lo), up(part.hi))
                            w[i] = plus(w[i], part)
            elif op == Op.MUL:
                u = jets + self.place[self.lifted.left[j]] * length
                v = jets + self.place[self.lifted.right[j]] * length
                w[0] = times(u[0], v[0])
                for i in range(1, length):
                    if not (is_zero(u[i]) and is_zero(v[i])):
                        w[i] = plus(times(u[i], v[0]), times(u[0], v[i]))
                for a in range(k):
                    if second and not is_zero(u[1 + a]):
                        for b in range(k):
                            part = scaled(2 if a == b else 1, times(u[1 + a], v[1 + b]))
                            w[entry(k, a, b)] = plus(w[entry(k, a, b)], part)
            elif op == Op.POW or op == Op.ATAN2:
                return NULL
            else:
                u = jets + self.place[self.lifted.left[j]] * length
                w[0] = image(op, self.lifted.exponent[j], u[0])
                derivatives(op, self.lifted.exponent[j], u[0], &slope, &curvature)
                is_smooth = is_bounded(slope) and (not second or is_bounded(curvature))
                if is_empty(w[0]) or not is_smooth:
                    return NULL
                for i in range(1, length):
                    if not is_zero(u[i]):
                        w[i] = times(slope, u[i])
                for a in range(k):
                    if second and not is_zero(u[1 + a]):
                        for b in range(a + 1):
                            part = times(u[1 + a], u[1 + b])
                            if a == b:
                                part.lo = greater(part.lo, 0)
                            w[entry(k, a, b)] = plus(w[entry(k, a, b)], times(curvature, part))
        return w

    cdef int cut(
        self, Term term, double sign, const double* z, const Interval* box
    ) except -1 nogil:
        """Offers the pool a lower bound on sign * term. Returns whether it was taken."""
        cdef Operand* operands = <Operand*>&self.operands[0]
        cdef Interval* point = <Interval*>&self.point[0, 0]
        cdef Claim claim = new_claim(term.column, sign, term.k, operands)
        cdef Py_ssize_t a, j
        cdef Interval past_lo, past_hi
        cdef double alpha
        for a in range(term.k):
            j = term.steps[a]
            operands[a].column, operands[a].at = j, clip(z[j], box[j])
            operands[a].region = between(self.root[j, 0], self.root[j, 1])
            point[j] = exactly(operands[a].at)
        cdef const Interval* jet = self.expand(term, point, False)
        if jet == NULL:
            return False
        claim.value = scaled(sign, jet[0])
        if not claim.value.lo > sign * z[term.column]:
            return False
        for a in range(term.k):
            operands[a].slope = scaled(sign, jet[1 + a])
        if term.curvature:
            return self.pool.add(&claim, z, False)

        for a in range(term.k):
            operands[a].region = box[term.steps[a]]
            if not operands[a].region.hi - operands[a].region.lo < INFINITY:
                return False
        jet = self.expand(term, box, True)
        if jet == NULL:
            return False
        for a in range(term.k):
            alpha = gershgorin(jet, sign, term, a, box)
            if not alpha < INFINITY:
                return False
            past_lo = minus(exactly(operands[a].at), exactly(operands[a].region.lo))
            past_hi = minus(exactly(operands[a].at), exactly(operands[a].region.hi))
            claim.value = plus(claim.value, scaled(alpha, times(past_lo, past_hi)))
            operands[a].slope = plus(operands[a].slope, scaled(alpha, plus(past_lo, past_hi)))
        return self.pool.add(&claim, z, False)
