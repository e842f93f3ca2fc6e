"""McCormick's envelopes of products; tangents, secants and αBB for functions of one operand."""

from libc.math cimport INFINITY, fabs, nextafter

from expcore._bounding._interval cimport (
    Interval, between, clip, derivatives, down, exactly, image, is_bounded, is_empty, lesser,
    magnitude, meet, minus, nothing, plus, preimage, reciprocal, scaled, times, up
)
from expcore._bounding._lifted cimport Lifted, floats
from expcore._functions._tape cimport Op

# A tangent is moved away from where it would be steeper than this, in the LP's units.
cdef const double STEEPEST = 1e7
# Each move halves its distance from a gentler point. After this many there is no cut.
cdef const Py_ssize_t MOST_RETREATS = 40
# How far to each side, relative to the point's size, a tangent's slope is checked: far enough
# for the slopes to differ by more than rounding, and near enough to cost the cut little.
cdef const double SLOPE_REACH = 1e-3
cdef const double NARROWEST_SECANT = 1e-6  # of its ends' size: cancellation would blur the slope
cdef const double LARGEST_CURVATURE = 1e100  # more gives no useful cut, and α could overflow


cdef int curvature_sign(
    Lifted lifted, Py_ssize_t j, double sign, Interval x, double* least
) noexcept nogil:
    cdef Interval first, second
    derivatives(lifted.op[j], lifted.exponent[j], x, &first, &second)
    second = scaled(sign, second)
    least[0] = second.lo
    return 1 if second.lo >= 0 else -1 if second.hi <= 0 else 0


cdef Interval hole(
    Lifted lifted, Py_ssize_t u, const double* z, const Interval* box
) noexcept nogil:
    """An interval near z[u] inside which column u takes no value. Empty if none is known."""
    cdef Py_ssize_t j = u, row = lifted.left[u]
    cdef Interval low, high, shift
    if not lifted.is_discrete(u):
        if lifted.op[u] != Op.ADD or lifted.row_start[row + 1] - lifted.row_start[row] != 2:
            return nothing()
        j = lifted.entry_column[lifted.row_start[row]]
    cdef double at = clip(z[j], box[j])
    if not lifted.is_discrete(j) or box[j].lo == box[j].hi:
        return nothing()
    at = lesser(at, nextafter(box[j].hi, -INFINITY))
    low = exactly(lifted.snap(j, between(box[j].lo, at)).hi)
    high = exactly(lifted.snap(j, between(nextafter(at, INFINITY), box[j].hi)).lo)
    if j != u:
        at = lifted.entry_value[lifted.row_start[row]]
        shift = between(lifted.row_range[row, 0], lifted.row_range[row, 1])
        low = minus(times(between(down(at), up(at)), low), shift)
        high = minus(times(between(down(at), up(at)), high), shift)
    return between(low.hi, high.lo) if low.hi < high.lo else between(high.hi, low.lo)


cdef bint fix_slope(int op, double exponent, Claim* claim) noexcept nogil:
    """Gives a convex function's tangent one exact slope, as the whole real line forgives no error.

    A line below the function near the point stays below it if the function is steeper outside.
    """
    cdef Operand* operand = claim.operands
    cdef double slope = operand.slope.lo, reach = SLOPE_REACH * (1 + fabs(operand.at))
    cdef Interval left, right, second
    derivatives(op, exponent, exactly(operand.at - reach), &left, &second)
    derivatives(op, exponent, exactly(operand.at + reach), &right, &second)
    claim.value = plus(
        claim.value, times(minus(operand.slope, exactly(slope)), between(-2 * reach, 2 * reach))
    )
    operand.slope = exactly(slope)
    return scaled(claim.sign, left).hi <= slope <= scaled(claim.sign, right).lo


cdef class Envelopes(Separator):
    """`product` and `unary` offer the pool a lower bound on sign * z[j] that is tight at z. Unless
    `always`, it is taken only if z breaks it. They return the number of cuts added."""

    cpdef Py_ssize_t separate(self, z, box, bint renew=False) except -1:
        cdef const Interval* x = self.lifted.intervals(box)
        cdef const double* at = floats(z, self.lifted.columns)
        cdef Py_ssize_t j, added = 0
        cdef int op, side
        cdef bint always
        with nogil:
            for j in range(self.lifted.n, self.lifted.columns):
                op = self.lifted.op[j]
                if op == Op.ADD or op == Op.POW or op == Op.ATAN2:
                    continue
                for side in range(1, 3):
                    always = renew and self.pool.lost[j] & side
                    if self.sides[j] & side and op == Op.MUL:
                        added += self.product(j, 3 - 2 * side, at, x, always)
                    elif self.sides[j] & side:
                        added += self.unary(j, 3 - 2 * side, at, x, always)
                self.pool.lost[j] = 0
        return added

    cdef int product(
        self, Py_ssize_t j, double sign, const double* z, const Interval* box, bint always
    ) except -1 nogil:
        # At a corner (a, b), (u - a)(v - b) has a known sign, and u v is that plus a plane.
        cdef Operand[2] operands
        cdef Claim claim = new_claim(j, sign, 2, &operands[0])
        cdef Py_ssize_t corner, i, k
        cdef int added = 0
        operands[0].column, operands[1].column = self.lifted.left[j], self.lifted.right[j]
        if not always and sign * (z[operands[0].column] * z[operands[1].column] - z[j]) <= 0:
            return 0
        for corner in range(2):
            for i in range(2):
                k = operands[i].column
                if corner == (i if sign < 0 else 0):
                    operands[i].at = box[k].lo
                    operands[i].region = between(box[k].lo, self.root[k, 1])
                else:
                    operands[i].at = box[k].hi
                    operands[i].region = between(self.root[k, 0], box[k].hi)
            if fabs(operands[0].at) < INFINITY and fabs(operands[1].at) < INFINITY:
                operands[0].slope = exactly(sign * operands[1].at)
                operands[1].slope = exactly(sign * operands[0].at)
                claim.value = scaled(operands[0].at, operands[0].slope)
                added += self.pool.add(&claim, z, always)
        return added

    cdef int unary(
        self, Py_ssize_t j, double sign, const double* z, const Interval* box, bint always
    ) except -1 nogil:
        cdef int op = self.lifted.op[j], shape = 1
        cdef Py_ssize_t u = self.lifted.left[j]
        cdef double least, inner, exponent = self.lifted.exponent[j], p = clip(z[u], box[u])
        cdef Interval far, second, alpha, x = between(self.root[u, 0], self.root[u, 1])
        cdef Operand operand
        cdef Claim claim = new_claim(j, sign, 1, &operand)
        if curvature_sign(self.lifted, j, sign, x, &least) != 1:
            x = box[u]
            shape = curvature_sign(self.lifted, j, sign, x, &least)
        operand.column, operand.region = u, x
        if x.lo == x.hi or (shape != 1 and not is_bounded(x)):
            return 0
        if shape == 0 and least < -LARGEST_CURVATURE:
            return 0

        # A concave function lies above its secant. A convex one does so outside the secant's
        # ends, which is everywhere if the operand takes no value between them.
        if shape == 1:
            x = meet(x, hole(self.lifted, u, z, box))
        if shape == -1 or (
            shape == 1 and x.hi - x.lo > NARROWEST_SECANT * magnitude(x) and x.lo <= p <= x.hi
        ):
            claim.value = image(op, exponent, exactly(x.lo))
            far = image(op, exponent, exactly(x.hi))
            if is_empty(claim.value) or is_empty(far):
                return 0
            operand.at = x.lo
            operand.slope = times(
                minus(far, claim.value), reciprocal(minus(exactly(x.hi), exactly(x.lo)))
            )
        elif op == Op.ABS:
            # Where the region starts at the kink, -|u| is convex too, and has only one slope.
            operand.at, operand.slope = 0, exactly(1 if p > 0 or operand.region.lo >= 0 else -1)
        else:
            # Any point between p and where the function equals z[j] gives a cut too.
            inner = INFINITY
            for _ in range(MOST_RETREATS):
                claim.value = image(op, exponent, exactly(p))
                derivatives(op, exponent, exactly(p), &operand.slope, &second)
                if magnitude(operand.slope) * self.pool.unit[u] < STEEPEST * self.pool.unit[j]:
                    break
                if inner == INFINITY:
                    far = preimage(op, exponent, exactly(z[j]), box[u])
                    far = box[u] if is_empty(far) else far
                    inner = clip(p, far) if far.lo > p or far.hi < p else far.lo / 2 + far.hi / 2
                    if not fabs(inner) < INFINITY:
                        inner = clip(1, box[u])
                p = p / 2 + inner / 2
            else:
                return 0
            if is_empty(claim.value):
                return 0
            operand.at = p
            if shape == 0:
                # The tangent at p to f(x) + α (x - lo)(x - hi), which is convex and below f.
                alpha = scaled(-0.5 * sign, exactly(least))
                far, second = minus(exactly(p), exactly(x.lo)), minus(exactly(p), exactly(x.hi))
                claim.value = plus(claim.value, times(alpha, times(far, second)))
                operand.slope = plus(operand.slope, times(alpha, plus(far, second)))
        claim.value, operand.slope = scaled(sign, claim.value), scaled(sign, operand.slope)
        if operand.region.lo == -INFINITY and operand.region.hi == INFINITY and op != Op.ABS:
            if not fix_slope(op, exponent, &claim):
                return 0
        return self.pool.add(&claim, z, always)
