"""The linear rows, and what can be worked out from them alone."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from expcore._domain._polytope import Polytope, linear_tolerances
from expmip._base._feasibility import EPSILON
from expmip._base._types import Flags, Floats, Indices
from expmip._highs import Answer, solve_milp

_NEAREST_NODES = 200
# HiGHS's tolerances are absolute, so it sees a variable beyond this from a new origin.
_FAR_FROM_ZERO = 1e6


class Entries(NamedTuple):
    """A matrix by rows, as the core takes it. One of SciPy's costs a small run too much to make."""

    starts: Indices
    columns: Indices
    values: Floats
    n: int

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Entries":
        """It shares nothing with `matrix`."""
        starts, columns = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        return cls(starts, columns, matrix.data.astype(float), matrix.shape[1])


@dataclass(frozen=True)
class LinearRows:
    """lower ≤ matrix @ x ≤ upper."""

    entries: Entries
    lower: Floats
    upper: Floats
    kept: Flags  # keep_feasible
    names: tuple[str, ...]
    tolerance: Floats = field(default_factory=lambda: np.zeros(0))  # set by `judged`
    blur: Floats | float = 0.0  # rounding that is already in the rows' data

    def __len__(self) -> int:
        return self.lower.size

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """With the 32-bit indices that HiGHS takes."""
        starts, columns, values, n = self.entries
        indices = columns.astype(np.int32), starts.astype(np.int32)
        return sparse.csr_array((values.copy(), *indices), shape=(len(self), n))

    def judged(
        self, extents: Floats, steps: Floats, integer: Flags, tolerance: float
    ) -> "LinearRows":
        """The rows with their tolerances, for variables that can move so far, and in such steps."""
        rows = *self.entries[:3], self.lower, self.upper
        return replace(self, tolerance=linear_tolerances(*rows, extents, steps, integer, tolerance))

    def widened(self, box: tuple[Floats, Floats]) -> "LinearRows":
        """The rows with what they may be missed by, at the box's smallest point, taken in."""
        allowed = self.polytope(*box, np.zeros(box[0].size, bool)).allowances(np.clip(0, *box))
        with np.errstate(over="ignore"):
            return replace(
                self,
                lower=self.lower - (allowed + 16 * EPSILON * np.abs(self.lower)),
                upper=self.upper + (allowed + 16 * EPSILON * np.abs(self.upper)),
            )

    def normalised(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """The rows with their largest coefficient near 1, as solvers' tolerances assume."""
        starts, _, values, _ = self.entries
        row_of, largest = np.arange(len(self)).repeat(np.diff(starts)), np.zeros(len(self))
        np.maximum.at(largest, row_of, np.abs(values))
        scale = np.ldexp(1.0, np.minimum(1 - np.frexp(largest)[1], 1023))
        matrix = replace(self, entries=self.entries._replace(values=values * scale[row_of])).matrix
        with np.errstate(over="ignore"):  # no point reaches such a bound
            return matrix, self.lower * scale, self.upper * scale

    def polytope(self, lower: Floats, upper: Floats, integer: Flags) -> Polytope:
        sides, blur = (self.lower, self.upper), np.full(len(self), self.blur, float)
        polytope = Polytope(*self.entries[:3], *sides, self.tolerance, blur, self.kept, integer)
        polytope.span(lower, upper)
        return polytope

    def nearest(
        self,
        x: Floats,
        box: tuple[Floats, Floats],
        integer: Flags,
        seconds: float = np.inf,
        nodes: int = _NEAREST_NODES,
    ) -> Answer:
        """The lattice point on the rows that is nearest to x in the 1-norm, integers first."""
        n = x.size
        matrix, lower, upper = self.normalised()
        origin = np.where(np.abs(x) > _FAR_FROM_ZERO, np.rint(x), 0)
        with np.errstate(all="ignore"):
            lower, upper = lower - matrix @ origin, upper - matrix @ origin
            x, box = x - origin, (box[0] - origin, box[1] - origin)
        identity = sparse.identity(n)
        widths = 2 * np.clip(0.5 * box[1] - 0.5 * box[0], 5e-4, 5e5)
        answer = solve_milp(
            np.r_[np.zeros(n), np.where(integer, 1, 1e-2 / widths)],
            (
                sparse.bmat([[matrix, None], [identity, identity], [-identity, identity]], "csr"),
                np.r_[lower, x, -x],
                np.r_[upper, np.full(2 * n, np.inf)],
            ),
            (np.r_[box[0], np.zeros(n)], np.r_[box[1], np.full(n, np.inf)]),
            np.r_[integer, np.zeros(n, bool)],
            nodes=nodes,
            gap=0.05,
            seconds=seconds,
        )
        return answer if answer.x is None else Answer(origin + answer.x[:n])

    def least_infeasible(
        self, box: tuple[Floats, Floats], integer: Flags, seconds: float
    ) -> Floats | None:
        """The lattice point in the box with the least total violation of the rows."""
        n, slacks = integer.size, 2 * len(self)
        matrix, lower, upper = self.normalised()
        identity = sparse.identity(len(self))
        x = solve_milp(
            np.r_[np.zeros(n), np.ones(slacks)],
            (sparse.hstack([matrix, identity, -identity], "csr"), lower, upper),
            (np.r_[box[0], np.zeros(slacks)], np.r_[box[1], np.full(slacks, np.inf)]),
            np.r_[integer, np.zeros(slacks, bool)],
            nodes=_NEAREST_NODES,
            seconds=seconds,
        ).x
        return None if x is None else x[:n]
