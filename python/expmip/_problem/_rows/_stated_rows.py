"""The linear rows, in the user's values and in the solver's coordinates."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from expcore._domain._polytope import ListedValues, Polytope
from expcore._functions._tape import Op
from expmip._base._types import Box, Floats
from expmip._formulas._tape_builder import TapeBuilder
from expmip._problem._constraints import NonlinearBlock
from expmip._problem._rows._linear import Entries, LinearRows
from expmip._problem._space import Space

# Times the rounding of a listed value: for that itself, and for the sums in both forms of a row.
_BLUR = 12


class StatedRows:
    """A row stays linear in the index of an evenly spaced list, but not of an uneven one.

    Those rows are `uneven`. `in_coordinates` has them widened by the lists' deviations from even
    spacing, and `uneven_blocks` has them exactly, as nonlinear rows. With no lists, the two forms
    are one.
    """

    def __init__(self, rows: LinearRows, space: Space, tolerance: float) -> None:
        self._space = space
        if len(rows):
            rows = rows.judged(
                space.extents(), space.finest_steps(), space.stated_integer, tolerance
            )
        self.in_values = self.in_coordinates = rows
        self.uneven = np.zeros(0, np.intp)
        self.polytope: Polytope | None = None  # `in_values` for expcore, if the forms differ
        self.listed: ListedValues | None = None  # the lists, with the rows that hold them
        if not (space.lists or space.logs):
            return
        if len(rows):
            self._restate_rows()
            self.polytope = rows.polytope(*space.stated_box, space.stated_integer)
        self.listed = ListedValues(
            space.lists, space.integer, space.logs, self.polytope, self.uneven.size
        )

    def _restate_rows(self) -> None:
        """Put in value = first + step · index + deviation, with a deviation in [below, above]."""
        rows, n = self.in_values, self._space.n
        step, (first, below, above, blur) = np.ones(n), np.zeros((4, n))
        for j, values in self._space.lists.items():
            first[j], last = values[0], max(values.size - 1, 1)
            step[j] = values[-1] / last - values[0] / last if values.size > 1 else 0
            deviations = values - (first[j] + step[j] * np.arange(values.size))
            roundoff = 4 * np.spacing(np.abs(values).max())
            blur[j] = _BLUR * roundoff
            if np.abs(deviations).max() > roundoff:
                below[j], above[j] = deviations.min() - roundoff, deviations.max() + roundoff
        shift, spread = rows.matrix @ (first + (above + below) / 2), (above - below) / 2
        spread = abs(rows.matrix) @ spread
        matrix = sparse.csr_array(rows.matrix.multiply(step))
        matrix.eliminate_zeros()
        self.uneven = np.flatnonzero(spread)
        self.in_coordinates = replace(
            rows,
            entries=Entries.of(matrix),
            lower=rows.lower - shift - spread,
            upper=rows.upper - shift + spread,
            blur=abs(rows.matrix) @ blur,
        )

    def uneven_blocks(self) -> list[NonlinearBlock]:
        if not self.uneven.size:
            return []
        rows, uneven = self.in_values, self.uneven
        builder, matrix = TapeBuilder(self._space.n), rows.matrix[uneven]
        terms = [
            builder.apply(Op.MUL, builder.constant(a), j)
            for a, j in zip(matrix.data.tolist(), matrix.indices.tolist(), strict=True)
        ]
        sums = [builder.sum(terms[a:b]) for a, b in pairwise(matrix.indptr.tolist())]
        tape = builder.tape(sums)
        return [
            NonlinearBlock(
                "the linear rows", tape, (), None, rows.lower[uneven], rows.upper[uneven]
            )
        ]

    def meets_listed(self, x: Floats) -> bool:
        """Whether x, which meets the rows in coordinates, also meets them in values."""
        return self.polytope is None or self.polytope.contains(self._space.values(x))

    def repaired(self, x: Floats, box: Box) -> Floats | None:
        """x with its continuous variables moved onto the uneven rows, if that can be done."""
        return x if self.listed is None or self.meets_listed(x) else self.listed.repaired(x, *box)

    def onto_listed(self, x: Floats, box: Box, seconds: float) -> tuple[Floats, bool]:
        """A lattice point on the stated rows, or else x; and whether HiGHS finds none."""
        point = self.repaired(x, box)
        if point is not None or not self._space.lists:
            return x if point is None else point, False
        # A binary for each listed value makes the rows linear again.
        rows, n, count = self.in_values, x.size, len(self._space.lists)
        picks = _row_for_each([np.ones(v.size) for v in self._space.lists.values()])
        # HiGHS's tolerances are absolute, so it sees each list in units of its largest value.
        unit = np.ones(n)
        for j, values in self._space.lists.items():
            if not self._space.stated_integer[j]:
                unit[j] = np.ldexp(0.5, np.frexp(np.abs(values).max())[1])
        picked = _row_for_each([v / unit[j] for j, v in self._space.lists.items()])
        own = sparse.identity(n, format="csr")[list(self._space.lists)]
        sides = np.repeat([0.0, 1.0], count)
        blocks = [[rows.matrix.multiply(unit), None], [own, -picked], [None, picks]]
        extended = replace(
            rows,
            entries=Entries.of(sparse.csr_array(sparse.bmat(blocks))),
            lower=np.r_[rows.lower, sides],
            upper=np.r_[rows.upper, sides],
        )
        none = np.zeros(picks.shape[1])
        answer = extended.nearest(
            np.r_[self._space.values(x) / unit, none],
            (
                np.r_[self._space.values(box[0]) / unit, none],
                np.r_[self._space.values(box[1]) / unit, none + 1],
            ),
            np.r_[self._space.stated_integer, none == 0],
            seconds,
        )
        if answer.x is None:
            return x, answer.looks_infeasible
        point = self._space.coordinates(answer.x[:n] * unit)
        point = self.repaired(np.where(self._space.integer, np.rint(point), point) + 0.0, box)
        return x if point is None else point, False


def _row_for_each(blocks: list[Floats]) -> sparse.coo_array:
    """Row k holds block k, in columns of its own."""
    return sparse.block_diag([sparse.coo_array(block[None]) for block in blocks])
