"""Writes and runs the `Sweeps` of a tape."""

import numpy as np

from libc.math cimport isnan
from libc.stdint cimport int32_t
from libc.stdlib cimport free
from libc.string cimport memset

from expcore._base._heap cimport Entry, Heap, insert, pop
from expcore._base._memory cimport resize

# An edge's partial derivative is its factor, its factor times its node's value, or that which
# `partials` gives for its node.
cdef enum:
    FIXED, SCALED, BY_LEFT, BY_RIGHT

# Outputs that share much would repeat it without bound. Beyond so many copies of the tape's
# edges, an output sweeps all that lie below it.
cdef const Py_ssize_t MOST_COPIES = 8


cdef Edge edge_to(Tape tape, int32_t node, int kind) noexcept:
    """The edge to a node's left or right operand. Its target is NOWHERE if it carries nothing."""
    cdef int op = tape.op[node]
    cdef int32_t operand = tape.left[node], other = tape.right[node]
    if kind == BY_RIGHT:
        operand, other = other, operand
    cdef Edge edge = Edge(1, node, operand, node, kind)
    if tape.op[operand] == CONSTANT or (kind == BY_RIGHT and not is_binary(op)):
        edge.target = NOWHERE
    elif op == ADD or op == SUB or op == NEG:
        edge.kind, edge.factor = FIXED, -1 if op == NEG or (op == SUB and kind == BY_RIGHT) else 1
    elif op == MUL:
        edge.kind, edge.node = SCALED, other
    elif op == POWC and tape.constant[other] == 2:
        edge.kind, edge.node, edge.factor = SCALED, operand, 2
    return edge


cdef int write_sweeps(Tape tape, const int32_t* uses) except -1:
    """The edges of the whole tape come first, from the last node down, and then the copies."""
    cdef Py_ssize_t size = tape.size, count = 0, most, j, k
    cdef Py_ssize_t[::1] table = np.zeros(3 * size, np.intp)
    cdef Py_ssize_t* ends = &table[0] if size else NULL  # of each node's edges
    cdef Py_ssize_t* places = ends + size  # of the adjoints
    cdef Py_ssize_t* visitors = places + size  # the latest output to reach each node, plus 1
    cdef Sweeps* sweeps = &tape.sweeps
    cdef Heap waiting = Heap(NULL, 0, size)
    cdef Py_ssize_t node, operand, first
    cdef int kind
    cdef Edge edge
    resize(&sweeps.spans, tape.outputs, sizeof(Span))
    resize(&sweeps.edges, 2 * (size - tape.first_operation), sizeof(Edge))
    for node in range(size):
        places[node] = node
    for node in range(size - 1, -1, -1):
        for kind in range(BY_LEFT, BY_RIGHT + 1):
            if node < tape.first_operation:
                break
            edge = edge_to(tape, <int32_t>node, kind)
            edge.source, operand = <int32_t>places[node], edge.target
            if operand >= tape.n and uses[operand] == 1 and edge.kind == FIXED and edge.factor == 1:
                places[operand] = edge.source  # the same number, so a long sum needs no edge
            elif operand != NOWHERE:
                sweeps.edges[count] = edge
                count += 1
        ends[node] = count
    for k in range(tape.outputs):
        node = tape.roots[k]
        sweeps.spans[k] = Span(ends[node + 1] if node + 1 < size else 0, count)
    if tape.outputs < 2:
        return 0
    most = MOST_COPIES * count
    resize(&sweeps.edges, most + count, sizeof(Edge))
    resize(&waiting.entries, size, sizeof(Entry))
    for k in range(tape.outputs):
        if count >= most:
            break
        sweeps.spans[k].first = count
        if tape.roots[k] >= tape.first_operation:
            insert(&waiting, -tape.roots[k], tape.roots[k])
        while waiting.size:
            node = pop(&waiting).index
            first = ends[node + 1] if node + 1 < size else 0
            for j in range(first, ends[node]):
                sweeps.edges[count] = sweeps.edges[j]
                count += 1
            for operand in (tape.left[node], tape.right[node]):
                if operand >= tape.first_operation and visitors[operand] != k + 1:
                    visitors[operand] = k + 1
                    insert(&waiting, -operand, operand)
        sweeps.spans[k].end = count
    free(waiting.entries)
    return resize(&sweeps.edges, count, sizeof(Edge))


cdef inline void run_sweep(Tape tape, Py_ssize_t output, double* work) noexcept nogil:
    """Leaves the derivatives at the head of the adjoints, which follow the values in `work`."""
    cdef double* adjoints = work + tape.size
    cdef const Edge* edges = tape.sweeps.edges
    cdef const Edge* edge
    cdef Span span = tape.sweeps.spans[output]
    cdef Py_ssize_t j, node
    cdef double partial, change, by_left, by_right
    memset(adjoints, 0, tape.n * sizeof(double))
    for j in range(span.first, span.end):
        adjoints[edges[j].source] = adjoints[edges[j].target] = 0
    adjoints[tape.roots[output]] = 1
    for j in range(span.first, span.end):
        edge = edges + j
        partial, node = edge.factor, edge.node
        if edge.kind == SCALED:
            partial *= work[node]
        elif edge.kind != FIXED and adjoints[edge.source] != 0:
            by_left, by_right = partials(
                tape.op[node], work[tape.left[node]], work[tape.right[node]], work[node]
            )
            partial = by_left if edge.kind == BY_LEFT else by_right
        change = adjoints[edge.source] * partial
        # A zero beats an infinity: sqrt(x * x) has slope 0 at 0.
        if not isnan(change) or (partial != 0 and adjoints[edge.source] != 0):
            adjoints[edge.target] += change
