"""Seeded families of smooth problems in many integers. Each gives its value with its gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.spatial import KDTree

MOST_DENSE = 1000  # variables; beyond them a matrix has `PER_COLUMN` entries in each column
PER_COLUMN = 10


@dataclass(frozen=True)
class Instance:
    """The objective is ‖A x − b‖² + xᵀ Q x + Σ w exp(−C x) + cᵀ x, of which each has a part."""

    bounds: Bounds
    row: LinearConstraint | None = None
    squares: tuple[Any, np.ndarray] | None = None  # A and b
    quadratic: Any = None  # Q, which is symmetric
    misses: tuple[Any, np.ndarray] | None = None  # C and w
    linear: np.ndarray | float = 0.0

    @property
    def n(self) -> int:
        return self.bounds.lb.size

    @cached_property
    def _transposed(self) -> Any:
        """A or C, of which an instance has one at most."""
        return (self.squares or self.misses)[0].T

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.zeros(self.n) + self.linear
        value = gradient @ x
        if self.squares:
            residual = self.squares[0] @ x - self.squares[1]
            value += residual @ residual
            gradient += 2 * (self._transposed @ residual)
        if self.quadratic is not None:
            image = self.quadratic @ x
            value += x @ image
            gradient += 2 * image
        if self.misses:
            missed = self.misses[1] * np.exp(-(self.misses[0] @ x))
            value += missed.sum()
            gradient -= self._transposed @ missed
        return float(value), gradient

    def is_solution(self, x: np.ndarray) -> bool:
        is_inside = ((self.bounds.lb <= x) & (x <= self.bounds.ub) & (x == np.rint(x))).all()
        return bool(is_inside and (not self.row or np.min(self.row.residual(x)) >= -1e-6))


def box(n: int, low: float, high: float) -> Bounds:
    return Bounds(np.full(n, float(low)), np.full(n, float(high)))


def gaussian(rng: np.random.Generator, rows: int, n: int) -> Any:
    """Its columns have a length of about 1."""
    if n <= MOST_DENSE:
        return rng.normal(size=(rows, n)) / np.sqrt(rows)
    places = rng.integers(rows, size=n * PER_COLUMN), np.arange(n).repeat(PER_COLUMN)
    entries = rng.normal(size=n * PER_COLUMN) / np.sqrt(PER_COLUMN)
    return sparse.csr_array((entries, places), shape=(rows, n))


def recovery(n: int, rng: np.random.Generator) -> Instance:
    """Binaries from 0.45 n linear measurements. The optimum is 0."""
    matrix = gaussian(rng, round(0.45 * n), n)
    return Instance(box(n, 0, 1), squares=(matrix, matrix @ rng.integers(2, size=n)))


def least_squares(n: int, rng: np.random.Generator) -> Instance:
    """The lattice point in [−3, 3] whose image is nearest to that of a real point."""
    matrix = gaussian(rng, n, n)
    return Instance(box(n, -3, 3), squares=(matrix, matrix @ rng.uniform(-3, 3, n)))


def qubo(n: int, rng: np.random.Generator) -> Instance:
    matrix = gaussian(rng, n, n)
    return Instance(box(n, 0, 1), quadratic=(matrix + matrix.T) / 2)


def sensors(n: int, rng: np.random.Generator) -> Instance:
    """A tenth of n sites in a square, for the least expected weight of 2 n targets unseen."""
    side, reach = np.sqrt(n), 3.0
    sites, targets = (KDTree(rng.uniform(0, side, (count, 2))) for count in (n, 2 * n))
    coverage = sparse.csr_array(targets.sparse_distance_matrix(sites, reach))
    coverage.data = 3 * (1 - coverage.data / reach)
    row = LinearConstraint(np.ones((1, n)), n // 10, n // 10)
    return Instance(box(n, 0, 1), row, misses=(coverage, rng.lognormal(0, 0.5, 2 * n)))


def portfolio(n: int, rng: np.random.Generator) -> Instance:
    """Variance less return, for up to ten lots of each asset, by a model with n / 10 factors."""
    prices, factors = rng.uniform(0.5, 2, n), gaussian(rng, n // 10, n)
    own = sparse.diags_array(rng.uniform(0.1, 0.3, n))
    exposure = sparse.vstack([sparse.csr_array(factors), own]) @ sparse.diags_array(prices)
    return Instance(
        box(n, 0, 10),
        LinearConstraint(prices[None], -np.inf, 0.8 * n),
        squares=(sparse.csr_array(exposure), np.zeros(exposure.shape[0])),
        linear=-prices * rng.normal(0.3, 0.15, n),
    )


FAMILIES: dict[str, Callable[[int, np.random.Generator], Instance]] = {
    family.__name__: family for family in (recovery, least_squares, qubo, sensors, portfolio)
}


def instance(family: str, n: int, seed: int) -> Instance:
    return FAMILIES[family](n, np.random.default_rng([n, seed]))
