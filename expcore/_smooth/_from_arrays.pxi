"""The dense solvers on sequences of numbers, so that they can be checked alone."""

from expcore._base._blocks cimport doubles
from expcore._base._numbers cimport numbers_at, write_numbers
from expcore._evaluation._caller cimport Caller
from expcore._evaluation._store cimport Store
from expcore._smooth._rows cimport add_entry, end_row, reset_rows


def solve_miqp(hessian, gradient, rows, lower, upper, integer, excluded, gap, arithmetic):
    """Minimise ½ xᵀ H x + gᵀ x with lower ≤ (rows @ x, x) ≤ upper.

    The `integer` variables are whole, and match no row of `excluded`. Return the best x found,
    or None; and whether the search was complete.
    """
    cdef Py_ssize_t i, j, n = len(gradient), m = len(rows)
    cdef MiqpTree tree = MiqpTree(Caller((), 0), integer)
    tree.excluded = Store(tree.count, 0)
    tree.excluded.reserve(len(excluded))
    for assignment in excluded:
        write_numbers(tree.assignment, assignment, tree.count)
        tree.excluded.add(tree.assignment, tree.excluded.hash(tree.assignment))
    tree.qp.resize(n)
    write_numbers(tree.qp.hessian, hessian.flat, n * n)
    write_numbers(tree.qp.gradient, gradient, n)
    write_numbers(tree.qp.low, lower[m:], n)
    write_numbers(tree.qp.high, upper[m:], n)
    reset_rows(&tree.qp.blocks, &tree.qp.rows, m, m * n)
    for i in range(m):
        for j in range(n):
            add_entry(&tree.qp.rows, j, rows[i][j])
        end_row(&tree.qp.rows, lower[i], upper[i])
    return (
        numbers_at(tree.x, n) if tree.search(gap, arithmetic, arithmetic) else None, tree.complete
    )


def convexified(hessian, unit):
    """The entries of the Hessian with its negative curvature, in these units, all but removed."""
    cdef Py_ssize_t n = len(unit)
    cdef Subproblem steps = Subproblem(Caller((), 0))
    cdef double* entries = doubles(&steps.blocks, (n + 1) * n)
    write_numbers(entries, hessian.flat, n * n)
    write_numbers(entries + n * n, unit, n)
    steps.convexify(entries, entries + n * n, n)
    return numbers_at(entries, n * n)
