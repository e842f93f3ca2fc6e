"""One round of every kind of global cut, at the root."""

import numpy as np

from expcore._bounding._lifted cimport Lifted, floats

cdef const double ROOT_DEPTH = 1e-4
cdef const Py_ssize_t MOST_TABLEAU_ROWS = 100, MOST_IN_ROUND = 150


cdef class RootCuts:
    cdef GlobalCuts cuts
    cdef tuple tangents  # the Separators of the nonlinear terms
    cdef Implications implications
    cdef RoundingCuts rounding
    cdef CycleCuts cycles

    def __init__(self, GlobalCuts cuts, tangents, propagator, lp_rows, check_clock):
        """`lp_rows` are the rows of the lifted problem with which the pool began."""
        cdef Lifted lifted = cuts.lifted
        root, integral = np.asarray(cuts.root), np.asarray(lifted.integral, bool)
        is_binary = integral & (root[:, 0] == 0) & (root[:, 1] == 1)
        binaries = np.flatnonzero(is_binary[: lifted.n])
        values = np.asarray(lifted.entry_value)
        is_fine = ~integral[lifted.entry_column] | (values != np.rint(values))
        faults = np.diff(np.append(0, is_fine.cumsum())[lifted.row_start])
        is_whole = (np.asarray(lifted.is_exact, bool) & (faults == 0))[lp_rows]
        self.cuts, self.tangents, self.cycles = cuts, tangents, CycleCuts(lifted, is_binary)
        self.rounding = RoundingCuts(cuts, root, is_whole.view(np.uint8))
        self.implications = Implications(cuts.pool, propagator, root, binaries, check_clock)

    def separate(self, point, write_tableau_row):
        """For the LP's solution on the root box. Returns the number of cuts added."""
        cdef Py_ssize_t columns = self.cuts.lifted.columns
        cdef const double* z = floats(point, columns)
        on, factors = np.empty(columns), np.empty(self.cuts.pool.rows)
        self.rounding.begin(z, ROOT_DEPTH)
        # Gomory's cuts, for the most fractional columns.
        fractions = np.abs(point - np.rint(point)) * self.cuts.lifted.integral
        for j in np.argsort(-fractions, kind="stable")[:MOST_TABLEAU_ROWS]:
            if fractions[j] > LEAST_FRACTION and write_tableau_row(j, factors):
                self.rounding.offer_sum(floats(factors, 0))
        self.rounding.offer_all()
        self.cycles.offer_all(self.cuts, z, ROOT_DEPTH)
        # A perspective cut is a tangent where the term is switched on.
        self.implications.switch_on(z, floats(on, columns))
        for separator in self.tangents:
            separator.separate(on, np.asarray(self.cuts.root))
        self.implications.offer_all(self.cuts, z, ROOT_DEPTH)
        return self.cuts.add_deepest(z, MOST_IN_ROUND, ROOT_DEPTH)
