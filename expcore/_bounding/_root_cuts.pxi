"""One round of every kind of global cut, at the root."""

cdef const double ROOT_DEPTH = 1e-4
cdef const Py_ssize_t MOST_TABLEAU_ROWS = 100, MOST_IN_ROUND = 150


cdef class RootCuts:
    cdef Bounder bounder
    cdef Implications implications
    cdef RoundingCuts rounding
    cdef CycleCuts cycles

    def __init__(self, Bounder bounder, check_clock):
        cdef Lifted lifted = bounder.lifted
        root, integral = bounder.root, np.asarray(lifted.integral, bool)
        is_binary = integral & (root[:, 0] == 0) & (root[:, 1] == 1)
        binaries = np.flatnonzero(is_binary[: lifted.n])
        values = np.asarray(lifted.entry_value)
        is_fine = ~integral[lifted.entry_column] | (values != np.rint(values))
        faults = np.diff(np.append(0, is_fine.cumsum())[lifted.row_start])
        is_whole = (np.asarray(lifted.is_exact, bool) & (faults == 0))[bounder.formulation.lp_rows]
        self.bounder, self.cycles = bounder, CycleCuts(lifted, is_binary)
        self.rounding = RoundingCuts(bounder.cuts, root, is_whole.view(np.uint8))
        self.implications = Implications(
            bounder.lp.pool, bounder.propagator, root, binaries, check_clock
        )

    def separate(self):
        """For the LP's last solution, on the root box. Returns the number of cuts added."""
        cdef Bounder bounder = self.bounder
        cdef Py_ssize_t columns = bounder.lifted.columns
        point, on = bounder.lp.z.copy(), np.empty(columns)
        cdef const double* z = floats(point, columns)
        self.rounding.begin(z, ROOT_DEPTH)
        self.offer_gomory_cuts(point)
        self.rounding.offer_all()
        self.cycles.offer_all(bounder.cuts, z, ROOT_DEPTH)
        # A perspective cut is a tangent where the term is switched on.
        self.implications.switch_on(z, floats(on, columns))
        bounder.tangents(on, bounder.root)
        self.implications.offer_all(bounder.cuts, z, ROOT_DEPTH)
        return bounder.cuts.separate(point, MOST_IN_ROUND, ROOT_DEPTH)

    cdef int offer_gomory_cuts(self, point) except -1:
        cdef Relaxation lp = self.bounder.lp
        factors = np.empty(lp.pool.rows)
        fractions = np.abs(point - np.rint(point)) * self.bounder.lifted.integral
        for j in np.argsort(-fractions, kind="stable")[:MOST_TABLEAU_ROWS]:
            if fractions[j] > LEAST_FRACTION and lp.write_tableau_row(j, floats(factors, 0)):
                self.rounding.offer_sum(floats(factors, 0))
        return 0
