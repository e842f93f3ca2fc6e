"""Bounds on variables that a problem's rows imply, by intervals on the expressions as they stand.

No term is collected, and each result may have been rounded. So a point stays in the box if it
meets the rows in exact arithmetic, and also if it does as the tape computes them.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, ceil, fabs, floor
from libc.stdint cimport uint8_t
from libc.stdlib cimport free

from expcore._base._memory cimport resize
from expcore._base._tolerances cimport (
    linear_tolerance, nearer_bound, nonlinear_tolerance, scale_of_unit
)
from expcore._bounding._interval cimport (
    Interval, absolute, between, binary_image, everything, exactly, greater, image, is_empty,
    lesser, minus, negated, other_factor, plus, preimage, reciprocal, times,
)
from expcore._functions._tape cimport Op, Tape

cdef double FUNCTION_ERROR = 64 * DBL_EPSILON  # relative, and beyond any C library's
cdef const double NOTABLE = 0.02  # a node wakes its neighbours when it loses this share
cdef const int MOST_SWEEPS = 40  # rows such as x < y, y < x creep for ever


cdef struct Node:
    Interval range
    int op
    int shrank_in       # the last sweep in which it shrank notably
    Py_ssize_t left, right
    bint is_whole
    bint is_optional    # it lies only behind gates, so it may be undefined at a feasible point
    # As a sum of terms: their least total size, and their largest coefficient.
    double mass, coefficient


cdef Interval forward(const Node* nodes, Py_ssize_t k) noexcept nogil:
    cdef int op = nodes[k].op
    cdef Interval x = nodes[nodes[k].left].range, y = nodes[nodes[k].right].range
    if op == Op.ADD or op == Op.SUB:
        return plus(x, y if op == Op.ADD else negated(y))
    if op == Op.MUL or op == Op.POW or op == Op.ATAN2 or op >= Op.FLOOR:
        return binary_image(op, x, y)
    if op == Op.DIV:
        y = reciprocal(y)
        return y if is_empty(y) else rounded(binary_image(Op.MUL, x, y), DBL_EPSILON)
    if op == Op.MIN:
        return between(lesser(x.lo, y.lo), lesser(x.hi, y.hi))
    if op == Op.MAX:
        return between(greater(x.lo, y.lo), greater(x.hi, y.hi))
    return negated(x) if op == Op.NEG else image(op, y.lo if op == Op.POWC else 0, x)


cdef bint follow_operands(Node* nodes, Py_ssize_t k, int sweep) noexcept nogil:
    """False if the node has to have a value, and has none."""
    cdef Interval x = forward(nodes, k), old = nodes[k].range
    if narrow(nodes + k, x, sweep):
        return True
    nodes[k].range = old
    return nodes[k].is_optional


cdef inline Interval rounded(Interval x, double error) noexcept nogil:
    return between(x.lo - error * fabs(x.lo), x.hi + error * fabs(x.hi))


cdef bint narrow(Node* node, Interval x, int sweep) noexcept nogil:
    """False if no value is left."""
    cdef Interval old = node.range
    cdef double unit = old.hi - old.lo
    if not (x.lo > old.lo or x.hi < old.hi):
        return True
    # Written so that a NaN changes nothing.
    x = between(greater(x.lo, old.lo), lesser(x.hi, old.hi))
    node.range = x = between(ceil(x.lo), floor(x.hi)) if node.is_whole else x
    if unit == INFINITY:
        unit = lesser(fabs(x.lo), fabs(x.hi))
    if x.lo - old.lo > NOTABLE * unit or old.hi - x.hi > NOTABLE * unit:
        node.shrank_in = sweep
    return not is_empty(x)


cdef bint backward(Node* nodes, Py_ssize_t k, int sweep) noexcept nogil:
    """Narrow the operands of node k to what can give a value in its range."""
    cdef int op = nodes[k].op
    cdef Node* u = nodes + nodes[k].left
    cdef Node* v = nodes + nodes[k].right
    cdef Interval z = rounded(nodes[k].range, DBL_EPSILON if op <= Op.DIV else FUNCTION_ERROR)
    if nodes[k].is_optional:
        return True
    if op == Op.FLOOR and v.range.lo > 0:
        return narrow(u, times(plus(z, between(0, 1)), v.range), sweep)
    if op == Op.ROUND:
        return narrow(u, other_factor(plus(z, between(-0.5, 0.5)), v.range, u.range), sweep)
    if op == Op.FLOOR or op == Op.GATE:
        return True
    if op == Op.ADD:
        return narrow(u, minus(z, v.range), sweep) and narrow(v, minus(z, u.range), sweep)
    if op == Op.SUB:
        return narrow(u, plus(z, v.range), sweep) and narrow(v, minus(u.range, z), sweep)
    if op == Op.MUL:
        return (
            narrow(v, other_factor(z, u.range, v.range), sweep)
            and (u.op == Op.CONSTANT or narrow(u, other_factor(z, v.range, u.range), sweep))
        )
    if op == Op.DIV:
        return (
            narrow(u, times(z, v.range), sweep)
            and narrow(v, other_factor(u.range, z, v.range), sweep)
        )
    if op == Op.MIN or op == Op.MAX:
        z = between(z.lo, INFINITY) if op == Op.MIN else between(-INFINITY, z.hi)
        return narrow(u, z, sweep) and narrow(v, z, sweep)
    if op == Op.NEG:
        return narrow(u, negated(nodes[k].range), sweep)
    if op == Op.POW or op == Op.ATAN2 or (op == Op.POWC and v.range.lo == 0):
        return True
    return narrow(u, preimage(op, v.range.lo if op == Op.POWC else 0, z, u.range), sweep)


cdef void reset(Node* node, int op, Interval x, bint is_whole) noexcept nogil:
    node.range, node.op, node.is_whole, node.shrank_in = x, op, is_whole, 0
    node.mass, node.coefficient = absolute(x).lo, op != Op.CONSTANT


cdef void set_constant(Node* node, double value) noexcept nogil:
    reset(node, Op.CONSTANT, exactly(value), value == floor(value))


cdef bint set_operation(
    Node* nodes, Py_ssize_t k, int op, Py_ssize_t left, Py_ssize_t right
) noexcept nogil:
    """False if it is defined nowhere."""
    cdef Node* node = nodes + k
    cdef const Node* u = nodes + left
    cdef const Node* v = nodes + right
    reset(node, op, everything(), False)
    node.left, node.right = left, right
    if op in (Op.ADD, Op.SUB, Op.MUL, Op.MIN, Op.MAX, Op.NEG, Op.ABS, Op.POWC):
        node.is_whole = u.is_whole and v.is_whole and (op != Op.POWC or v.range.lo > 0)
    node.is_whole |= Op.STEP <= op <= Op.ROUND
    if not follow_operands(nodes, k, 0):
        return False
    node.mass = absolute(node.range).lo
    if op == Op.ADD or op == Op.SUB:
        node.mass, node.coefficient = u.mass + v.mass, max(u.coefficient, v.coefficient)
    elif op == Op.NEG:
        node.mass, node.coefficient = u.mass, u.coefficient
    elif op == Op.MUL and u.op == Op.CONSTANT:
        node.mass, node.coefficient = u.mass * v.mass, u.mass * v.coefficient
    elif op == Op.DIV and v.op == Op.CONSTANT:
        node.mass, node.coefficient = u.mass / v.mass, u.coefficient / v.mass
    return True


cdef void mark_optional(Node* nodes, Py_ssize_t count, Tape tape) noexcept:
    cdef Py_ssize_t k
    for k in range(count):
        nodes[k].is_optional = k < tape.size
    for k in range(tape.outputs):
        nodes[tape.roots[k]].is_optional = False
    for k in range(tape.size - 1, tape.first_operation - 1, -1):
        if not nodes[k].is_optional:
            nodes[tape.left[k]].is_optional = False
            nodes[tape.right[k]].is_optional &= tape.op[k] == Op.GATE


cdef double slack(const Node* row, double allowed, double end) noexcept nogil:
    """In binary, 0.1 + 0.2 <= 0.3 is false. No point should be lost to such rounding of data."""
    if row.is_whole and row.mass < 2.0**53:
        return allowed + min(4 * DBL_EPSILON * fabs(end), 0.25)
    return allowed + 4 * DBL_EPSILON * lesser(fabs(end) + row.mass, 1e300)


cdef double usual_tolerance(const Node* row, double lo, double hi, double share) noexcept nogil:
    cdef double scale = min(1.0, row.coefficient or 1, row.range.hi - row.range.lo)
    return share * min(scale, scale_of_unit(min(fabs(lo) or INFINITY, fabs(hi) or INFINITY)))


cdef double largest_tolerance(
    const Node* row, double lo, double hi, double share, bint is_linear
) noexcept nogil:
    """A row's samples vary by no more than its range. Without one, its size may be the unit."""
    cdef double scale = row.range.hi - row.range.lo, size = greater(-row.range.lo, row.range.hi)
    cdef bint varies = scale > FUNCTION_ERROR * size
    if is_linear:
        return linear_tolerance(share, scale * varies, nearer_bound(lo, hi), row.is_whole)
    scale = scale if varies else greater(size, nearer_bound(lo, hi))
    return nonlinear_tolerance(share, scale, nearer_bound(lo, hi), False, 0)


cdef inline bint is_awake(const Node* nodes, Py_ssize_t k, int sweep) noexcept nogil:
    return nodes[k].op > Op.CONSTANT and sweep - 1 <= max(
        nodes[k].shrank_in, nodes[nodes[k].left].shrank_in, nodes[nodes[k].right].shrank_in
    )


cdef bint settle(Node* nodes, Py_ssize_t count) noexcept nogil:
    """False if the rows admit no point."""
    cdef Py_ssize_t k
    cdef int sweep
    cdef bint has_work = True
    for sweep in range(1, MOST_SWEEPS + 1):
        for k in range(count - 1, -1, -1):
            if is_awake(nodes, k, sweep) and not backward(nodes, k, sweep):
                return False
        has_work = False
        for k in range(count):
            if is_awake(nodes, k, sweep + 1):
                has_work = True
                if not follow_operands(nodes, k, sweep):
                    return False
        if not has_work:
            break
    return True


def narrow_box(
    double[::1] lower, double[::1] upper, const uint8_t[::1] integer,
    const Py_ssize_t[::1] start, const Py_ssize_t[::1] columns, const double[::1] values,
    Tape tape, const double[::1] row_lower, const double[::1] row_upper,
    double tolerance, bint covers_all,
):
    """Shrink the box in place, and return False if no point in it meets the rows.

    The rows are those of a tidy CSR matrix, and then the tape's outputs. Any bound may be infinite.
    A point at which an output is undefined is not feasible. Each row may be missed by `tolerance`
    times its scale: with `covers_all`, the largest scale that a run could give it.
    """
    cdef Py_ssize_t k, row, rows = start.shape[0] - 1, count = tape.size
    cdef double lo, hi, allowed
    cdef const Node* root
    cdef Node* nodes = NULL
    cdef Py_ssize_t* roots = NULL
    cdef Interval* sides = NULL
    if not (
        lower.shape[0] == upper.shape[0] == integer.shape[0] == tape.n
        and row_lower.shape[0] == row_upper.shape[0] == rows + tape.outputs
    ):
        raise ValueError("the bounds do not fit the rows")
    for k in range(tape.n, tape.first_operation):
        if not fabs(tape.constant[k]) < INFINITY:  # which no interval holds
            return True
    try:
        resize(&nodes, count + rows + 3 * values.shape[0], sizeof(Node))
        resize(&roots, row_lower.shape[0], sizeof(Py_ssize_t))
        resize(&sides, row_lower.shape[0], sizeof(Interval))
        mark_optional(nodes, count + rows + 3 * values.shape[0], tape)
        for k in range(tape.n):
            reset(nodes + k, Op.VARIABLE, everything(), integer[k])
            if not narrow(nodes + k, between(lower[k], upper[k]), 0):
                return False
            nodes[k].mass = absolute(nodes[k].range).lo
        for k in range(tape.n, tape.first_operation):
            set_constant(nodes + k, tape.constant[k])
        for k in range(tape.first_operation, tape.size):
            if not set_operation(nodes, k, tape.op[k], tape.left[k], tape.right[k]):
                return False
        for row in range(rows):
            set_constant(nodes + count, 0)
            for k in range(start[row], start[row + 1]):
                set_constant(nodes + count + 1, values[k])
                set_operation(nodes, count + 2, Op.MUL, count + 1, columns[k])
                set_operation(nodes, count + 3, Op.ADD, count, count + 2)
                count += 3
            roots[row] = count
            count += 1
        for row in range(row_lower.shape[0]):
            if row >= rows:
                roots[row] = tape.roots[row - rows]
            root, lo, hi = nodes + roots[row], row_lower[row], row_upper[row]
            allowed = usual_tolerance(root, lo, hi, tolerance)
            if covers_all:
                allowed = largest_tolerance(root, lo, hi, tolerance, row < rows)
            sides[row] = between(lo - slack(root, allowed, lo), hi + slack(root, allowed, hi))
        for row in range(row_lower.shape[0]):
            if not narrow(nodes + roots[row], sides[row], 0):
                return False
        if not settle(nodes, count):
            return False
        for k in range(tape.n):
            lower[k], upper[k] = nodes[k].range.lo, nodes[k].range.hi
        return True
    finally:
        free(nodes)
        free(roots)
        free(sides)
