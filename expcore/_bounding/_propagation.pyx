"""Bound tightening by interval propagation."""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, fabs

from expcore._bounding._interval cimport (
    between, greater, is_empty, lesser, meet, other_factor, preimage, up
)
from expcore._bounding._lifted cimport Jumps
from expcore._functions._tape cimport Op

# A column wakes its rules when it loses this share of its width.
cdef const double NOTABLE = 0.02
# Rows such as x < y, y < x creep for ever, so each rule runs about this often at most.
cdef const Py_ssize_t SWEEPS = 12
cdef const Py_ssize_t SPARE_RULES = 100  # beyond those, since a small problem's sweeps cost little
# An operation's image and preimages count as this many entries of a row.
cdef const Py_ssize_t OPERATION_WORK = 4
# Shaving costs a pass over a jump's formula for each open input, and with many it seldom gains.
cdef const Py_ssize_t MOST_SHAVED = 8


cdef tuple named_by(Jumps jumps, Py_ssize_t count):
    """The columns that the jumps name, and the jump that names each."""
    cdef Py_ssize_t i, k
    columns, owners = [], []
    for i in range(count):
        columns.append(jumps.variable(i))
        for k in range(jumps.start[i], jumps.first_operation[i]):
            columns.append(jumps.column[jumps.steps[k]])
        owners += [i] * (len(columns) - len(owners))
    return np.array(columns, np.intp), np.array(owners, np.intp)


cdef class Propagator:
    def __init__(self, Lifted lifted):
        self.lifted = lifted
        self.cutoff = INFINITY
        op = np.asarray(lifted.op)
        operations = np.flatnonzero((op != <int>Op.VARIABLE) & (op != <int>Op.ADD))
        jump_count = 0 if lifted.jumps is None else lifted.jumps.count
        jump_columns, jumps = named_by(lifted.jumps, jump_count)
        count = lifted.rows + lifted.columns + jump_count
        columns = np.concatenate([
            lifted.entry_column,
            operations,
            np.take(lifted.left, operations),
            np.take(lifted.right, operations),
            jump_columns,
        ])
        rules = np.concatenate([
            np.repeat(np.arange(lifted.rows), np.diff(lifted.row_start)),
            np.tile(lifted.rows + operations, 3),
            lifted.rows + lifted.columns + jumps,
        ])
        order = np.argsort(columns, kind="stable")
        starts = np.searchsorted(columns[order], np.arange(lifted.columns + 1))
        self.watcher_start = starts.astype(np.int32)
        self.watchers = rules[order].astype(np.int32)
        self.queue = np.zeros(count, dtype=np.int32)
        self.is_queued = np.zeros(count, dtype=np.uint8)
        self.running = -1

    cpdef bint tighten(self, box) except -1:
        cdef Interval* x = self.lifted.intervals(box)
        cdef Py_ssize_t j, row
        cdef bint alive = True
        with nogil:
            for j in range(self.lifted.columns):
                if j >= self.lifted.n:
                    x[j] = meet(x[j], self.lifted.forward(j, x))
                x[j] = self.lifted.snap(j, x[j])
                if is_empty(x[j]):
                    alive = False
                    break
            if alive:
                for row in range(self.lifted.rows + self.lifted.columns, self.queue.shape[0]):
                    self.enqueue(row)
                for row in range(self.lifted.rows):
                    self.enqueue(row)
                for j in range(self.lifted.columns - 1, self.lifted.n - 1, -1):
                    if self.lifted.op[j] != Op.ADD:
                        self.enqueue(self.lifted.rows + j)
                alive = self.settle(x)
        return alive

    cdef void enqueue(self, Py_ssize_t rule) noexcept nogil:
        cdef Py_ssize_t slot = self.head + self.waiting
        if not self.is_queued[rule] and rule != self.running:
            self.queue[slot if slot < self.queue.shape[0] else slot - self.queue.shape[0]] = rule
            self.is_queued[rule] = True
            self.waiting += 1

    cdef void wake(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.watcher_start[j], self.watcher_start[j + 1]):
            self.enqueue(self.watchers[k])

    cdef bint narrow(self, Py_ssize_t j, Interval x, Interval* box) noexcept nogil:
        cdef Interval old = box[j]
        cdef double unit = old.hi - old.lo
        if not (x.lo > old.lo or x.hi < old.hi):
            return True
        x = self.lifted.snap(j, meet(x, old))
        if is_empty(x):
            return False
        box[j] = x
        if unit == INFINITY:
            unit = lesser(fabs(x.lo), fabs(x.hi))
        if x.lo - old.lo > NOTABLE * unit or old.hi - x.hi > NOTABLE * unit:
            self.wake(j)
        return True

    cdef bint apply_row(self, Py_ssize_t row, Interval* box) noexcept nogil:
        cdef Py_ssize_t k, j, side, unbounded
        cdef Py_ssize_t first = self.lifted.row_start[row], end = self.lifted.row_start[row + 1]
        cdef double limit, sign, a, least, total, size, room, edge, widest
        self.work += end - first
        # Each side reads sum(a x) <= limit. Plain floats and one bound on all of their errors
        # cost far less than an interval operation for each entry.
        for side in range(2):
            sign = 2 * side - 1
            limit = self.cutoff if row == 0 and side else sign * self.lifted.row_range[row, side]
            if limit == INFINITY:
                continue
            total, size, widest, unbounded = 0, fabs(limit), 0, 0
            for k in range(first, end):
                a, j = sign * self.lifted.entry_value[k], self.lifted.entry_column[k]
                edge = box[j].lo if a > 0 else box[j].hi
                widest = greater(widest, fabs(a) * (box[j].hi - box[j].lo))
                if fabs(edge) == INFINITY:
                    unbounded += 1
                else:
                    total += a * edge
                    size += fabs(a * edge)
            if unbounded > 1 or size == INFINITY:
                continue
            room = limit - total + (end - first + 4) * (DBL_EPSILON * size + DBL_MIN)
            if room < 0 and not unbounded:
                return False
            if widest <= room and not unbounded:
                continue
            for k in range(first, end):
                a, j = sign * self.lifted.entry_value[k], self.lifted.entry_column[k]
                edge = box[j].lo if a > 0 else box[j].hi
                if unbounded and fabs(edge) != INFINITY:
                    continue
                least = 0 if unbounded else a * edge
                edge = up(up((room + least) / fabs(a))) + DBL_MIN
                if not self.narrow(
                    j, between(-INFINITY, edge) if a > 0 else between(-edge, INFINITY), box
                ):
                    return False
        return True

    cdef bint apply_operation(self, Py_ssize_t j, Interval* box) noexcept nogil:
        cdef int op = self.lifted.op[j]
        cdef Py_ssize_t u = self.lifted.left[j], v = self.lifted.right[j]
        self.work += OPERATION_WORK
        if not self.narrow(j, self.lifted.forward(j, box), box):
            return False
        if op == Op.MUL:
            return (
                self.narrow(u, other_factor(box[j], box[v], box[u]), box)
                and self.narrow(v, other_factor(box[j], box[u], box[v]), box)
            )
        if op == Op.POW or op == Op.ATAN2:
            return True
        return self.narrow(u, preimage(op, self.lifted.exponent[j], box[j], box[u]), box)

    cdef bint apply_jump(self, Py_ssize_t i, Interval* box) noexcept nogil:
        cdef Py_ssize_t k, j, opened = 0, own = self.lifted.jumps.variable(i)
        cdef Py_ssize_t first = self.lifted.jumps.start[i]
        cdef Py_ssize_t end = self.lifted.jumps.first_operation[i]
        cdef int node
        self.lifted.jumps.work = 0
        self.lifted.jumps.load(i, box)
        cdef Interval values = self.lifted.jumps.values(i)
        cdef bint alive = self.narrow(own, values, box)
        if alive and (values.lo < box[own].lo or values.hi > box[own].hi):
            for k in range(first, end):
                j = self.lifted.jumps.column[self.lifted.jumps.steps[k]]
                opened += box[j].lo < box[j].hi
            for k in range(first, end):
                node = self.lifted.jumps.steps[k]
                j = self.lifted.jumps.column[node]
                if alive and opened <= MOST_SHAVED and box[j].lo < box[j].hi:
                    alive = self.narrow(j, self.lifted.jumps.shaved(i, node, box[own]), box)
        self.work += self.lifted.jumps.work
        return alive

    cdef bint settle(self, Interval* box) noexcept nogil:
        cdef Py_ssize_t rule, effort = SWEEPS * self.queue.shape[0] + SPARE_RULES
        cdef bint alive = True
        while self.waiting:
            rule = self.queue[self.head]
            self.head = self.head + 1 if self.head + 1 < self.queue.shape[0] else 0
            self.waiting -= 1
            self.is_queued[rule] = False
            effort -= 1
            if alive and effort > 0:
                self.running = rule
                if rule < self.lifted.rows:
                    alive = self.apply_row(rule, box)
                elif rule < self.lifted.rows + self.lifted.columns:
                    alive = self.apply_operation(rule - self.lifted.rows, box)
                else:
                    alive = self.apply_jump(rule - self.lifted.rows - self.lifted.columns, box)
        self.running = -1
        return alive
