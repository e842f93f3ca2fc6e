"""The linear rows, and what can be worked out from them alone."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from expcore._domain._polytope import Polytope
from expmip._base._feasibility import EPSILON, SCALE_PER_BOUND, linear_tolerances
from expmip._base._types import Flags, Floats
from expmip._highs import Answer, solve_milp

_NEAREST_NODES = 200
# HiGHS's tolerances are absolute, so it sees a variable beyond this from a new origin.
_FAR_FROM_ZERO = 1e6


@dataclass(frozen=True)
class LinearRows:
    """lower ≤ matrix @ x ≤ upper."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    kept: Flags  # keep_feasible
    names: tuple[str, ...]
    tolerance: Floats = field(default_factory=lambda: np.zeros(0))  # set by `judged`
    blur: Floats | float = 0.0  # rounding that is already in the rows' data

    def __len__(self) -> int:
        return self.lower.size

    @property
    def largest_coefficients(self) -> Floats:
        if not self.matrix.nnz:
            return np.zeros(len(self))
        return abs(self.matrix).max(axis=1).toarray().ravel()

    def judged(
        self, extents: Floats, steps: Floats, integer: Flags, tolerance: float
    ) -> "LinearRows":
        """The rows with their tolerances, for variables that can move so far, and in such steps."""
        sides = self.lower, self.upper
        return replace(
            self,
            tolerance=linear_tolerances(self.matrix, sides, extents, steps, integer, tolerance),
        )

    def excusable_rounding(self, box: tuple[Floats, Floats], unbounded: Flags) -> Floats:
        """Limits on it, or else a growing box would flee to where rounding hides any conflict."""
        sizes, sides = abs(self.matrix), np.abs([self.lower, self.upper])
        with np.errstate(over="ignore"):
            terms = sizes @ np.where(unbounded, 0, np.maximum(-box[0], box[1]))
            terms += np.where(np.isinf(sides), 0, sides).max(axis=0, initial=0)
        limits = SCALE_PER_BOUND * self.tolerance + 16 * EPSILON * terms
        return np.where(sizes @ unbounded > 0, limits, np.inf)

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
        scale = np.ldexp(1.0, np.minimum(1 - np.frexp(self.largest_coefficients)[1], 1023))
        matrix = sparse.csr_array(self.matrix.multiply(scale[:, None]))
        with np.errstate(over="ignore"):  # no point reaches such a bound
            return matrix, self.lower * scale, self.upper * scale

    def polytope(self, lower: Floats, upper: Floats, integer: Flags) -> Polytope:
        with np.errstate(over="ignore", invalid="ignore"):
            ranges = abs(self.matrix) @ (upper - lower)
        usable = np.isfinite(ranges) & (ranges > 1e-300)
        by_columns = self.matrix.tocsc()
        return Polytope(
            (self.matrix.indptr, self.matrix.indices, self.matrix.data),
            (by_columns.indptr, by_columns.indices, by_columns.data),
            self.lower,
            self.upper,
            self.tolerance,
            np.full(len(self), self.blur),
            1 / np.where(usable, ranges, 1),
            self.kept,
            integer,
        )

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
