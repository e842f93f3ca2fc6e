"""Builds tapes one operation at a time."""

from libc.stdint cimport uint8_t
from libc.stdlib cimport free

from expcore._base._memory cimport resize, roomy
from expcore._functions._tape cimport Op, Tape, operate

import numpy as np

cdef const int NODE_BITS = 29  # so that an operation and two nodes make one 64-bit key


cdef struct Node:
    int op
    int left, right
    double value  # of a constant


cdef class Builder:
    """A growing graph of expressions in n variables.

    A node is an int, and node i < n is x[i]. Equal expressions get the same node, and
    operations on constants are folded. No rewrite changes a value or a domain, so
    0 * log(x) stays undefined at x = -1.
    """

    cdef readonly Py_ssize_t n
    cdef Node* nodes  # node n + k is nodes[k]
    cdef Py_ssize_t count, capacity
    cdef dict constants, operations  # the node of each

    def __cinit__(self, Py_ssize_t n):
        self.n, self.constants, self.operations = n, {}, {}

    def __dealloc__(self):
        free(self.nodes)

    cdef int node_at(self, Py_ssize_t index, Node* node) except -1:
        if not 0 <= index < self.n + self.count:
            raise IndexError(index)
        if index < self.n:
            node.op, node.left, node.right, node.value = Op.VARIABLE, 0, 0, 0
        else:
            node[0] = self.nodes[index - self.n]
        return 0

    cdef Py_ssize_t intern(self, dict known, key, int op, int left, int right) except -1:
        found = known.get(key)
        if found is not None:
            return found
        if (self.n + self.count) >> NODE_BITS:
            raise MemoryError("the expressions are too long")
        if self.count == self.capacity:
            resize(&self.nodes, roomy(self.count), sizeof(Node))
            self.capacity = roomy(self.count)
        cdef Node* node = self.nodes + self.count
        node.op, node.left, node.right = op, left, right
        node.value = key if op == Op.CONSTANT else 0
        known[key] = self.n + self.count
        self.count += 1
        return self.n + self.count - 1

    cpdef Py_ssize_t constant(self, double value) except -1:
        # -0.0 is the same key as 0.0, so make it the same value.
        return self.intern(self.constants, value + 0.0, Op.CONSTANT, 0, 0)

    cdef Py_ssize_t combine(self, int op, Py_ssize_t left, Py_ssize_t right) except -1:
        cdef Node a, b
        self.node_at(left, &a)
        self.node_at(right, &b)
        if a.op == Op.CONSTANT and b.op == Op.CONSTANT:
            return self.constant(operate(op, a.value, b.value))
        if op == Op.GATE and a.op == Op.CONSTANT and a.value in (0, 1):
            return right if a.value else left
        if op in (Op.ADD, Op.MUL) and (b.op == Op.CONSTANT or a.op != Op.CONSTANT and right < left):
            left, right, a, b = right, left, b, a  # one spelling, with any constant first
        if a.op == Op.CONSTANT and op in (Op.ADD, Op.MUL) and a.value == (op == Op.MUL):
            return right
        if b.op == Op.CONSTANT:
            if op == Op.POW:
                op = Op.POWC
            if (op == Op.SUB and b.value == 0) or (op in (Op.DIV, Op.POWC) and b.value == 1):
                return left
        if op == Op.MUL and left == right:
            op, right = Op.POWC, self.constant(2)
        return self.operation(op, left, right)

    cdef Py_ssize_t operation(self, int op, Py_ssize_t left, Py_ssize_t right) except -1:
        key = (<unsigned long long>op << NODE_BITS | left) << NODE_BITS | right
        return self.intern(self.operations, key, op, <int>left, <int>right)

    def apply(self, uint8_t op, Py_ssize_t left, right=None):
        """The node for op(left, right). POW becomes POWC where the exponent is constant."""
        return self.combine(op, left, left if right is None else right)

    def plus_zero(self, Py_ssize_t index):
        """0 + the node, which turns -0.0 into 0.0. `apply` takes that sum for the node itself."""
        cdef Node node
        self.node_at(index, &node)
        if node.op in (Op.VARIABLE, Op.CONSTANT):
            return index
        cdef Py_ssize_t zero = self.constant(0)
        if node.op == Op.ADD and node.left == zero:
            return index
        return self.operation(Op.ADD, zero, index)

    def sum(self, nodes):
        cdef Py_ssize_t total = self.constant(0)
        for node in nodes:
            total = self.combine(Op.ADD, total, node)
        return total

    def choice(self, Py_ssize_t condition, Py_ssize_t chosen, Py_ssize_t otherwise):
        """If-then-else, on a condition that is 0 or 1. The other branch may be undefined."""
        cdef Py_ssize_t first = self.combine(Op.GATE, condition, chosen)
        cdef Py_ssize_t second = self.combine(Op.GATE, self.negation(condition), otherwise)
        return first if self.value_of(otherwise) == 0 else self.combine(Op.ADD, first, second)

    cpdef Py_ssize_t negation(self, Py_ssize_t condition) except -1:
        cdef Node node
        self.node_at(condition, &node)
        if node.op == Op.SUB and node.left == self.constant(1):
            return node.right
        return self.combine(Op.SUB, self.constant(1), condition)

    cpdef Py_ssize_t at_least(self, Py_ssize_t left, Py_ssize_t right) except -1:
        """1 if left >= right, else 0. Rounding never changes the sign of a difference."""
        cdef Py_ssize_t difference = self.combine(Op.SUB, left, right)
        return self.combine(Op.STEP, difference, difference)

    def equal(self, Py_ssize_t left, Py_ssize_t right):
        return self.combine(Op.MUL, self.at_least(left, right), self.at_least(right, left))

    def value_of(self, Py_ssize_t index):
        """The node's value if it is a constant."""
        cdef Node node
        self.node_at(index, &node)
        return node.value if node.op == Op.CONSTANT else None

    def entry(self, Py_ssize_t index):
        """The node's operation and its two operands."""
        cdef Node node
        self.node_at(index, &node)
        return node.op, node.left, node.right

    def tape(self, roots):
        """A tape with these outputs, and only the nodes that they use."""
        cdef Py_ssize_t k, n = self.n, size = n, last = n + self.count
        cdef Py_ssize_t[::1] place = np.zeros(last, np.intp)  # first, whether the node is used
        cdef Node node
        cdef int stage
        for k in roots:
            self.node_at(k, &node)
            place[k] = 1
        for k in range(last - 1, n - 1, -1):
            if place[k]:
                place[self.nodes[k - n].left] = place[self.nodes[k - n].right] = 1
        for k in range(n):
            place[k] = k
        for stage in range(2):  # the constants, and then the operations
            for k in range(n, last):
                if place[k] and (self.nodes[k - n].op != Op.CONSTANT) == stage:
                    place[k] = size
                    size += 1
        table, constants = np.zeros((3, size), np.intp), np.zeros(size)
        cdef Py_ssize_t[:, ::1] entries = table
        cdef double[::1] values = constants
        for k in range(n, last):
            if place[k]:
                node = self.nodes[k - n]
                entries[0, place[k]], values[place[k]] = node.op, node.value
                entries[1, place[k]], entries[2, place[k]] = place[node.left], place[node.right]
        return Tape(n, table[0], table[1], table[2], constants, [place[k] for k in roots])
