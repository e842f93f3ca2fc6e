"""What a user would otherwise do. Each takes an instance and some seconds, and returns a point."""

import multiprocessing
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy import sparse

from .families import Instance

EVALUATIONS = 3000
_GRACE = 12  # seconds, in which SCIP's model is built
# The plain path's φ is (25) with p = 1/2. Its slope at the lattice starts at this share of f's
# mean curvature, and ε falls by the same factor at each stage.
_STAGES, _FIRST_SLOPE, _FIRST_EPS, _SIGMA = 30, 2e-3, 10.0, 0.85


def _rounded(instance: Instance, x: np.ndarray) -> np.ndarray:
    """To the nearest; under a row, up from the largest fractions for as long as it allows."""
    if not instance.row:
        return np.rint(x)
    z, prices = np.floor(x + 1e-9), instance.row.A[0]
    room, is_equality = instance.row.ub[0] - prices @ z, instance.row.lb[0] > -np.inf
    for j in np.argsort(z - x, kind="stable"):
        if prices[j] <= room and z[j] < instance.bounds.ub[j] and (is_equality or x[j] > z[j]):
            z[j], room = z[j] + 1, room - prices[j]
    return z


class _Descent:
    """L-BFGS-B, with the row in an augmented Lagrangian."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self._price = instance, 0.0
        self.x = (instance.bounds.lb + instance.bounds.ub) / 2
        if instance.row:
            self.x *= instance.row.ub[0] / (instance.row.A[0] @ self.x)
        self.x = self.x + np.random.default_rng(0).uniform(-0.01, 0.01, instance.n)
        step = np.random.default_rng(1).choice([-0.01, 0.01], instance.n)
        change = instance(self.x + step)[1] - instance(self.x)[1]
        self.curvature = np.linalg.norm(change) / np.linalg.norm(step)

    def run(self, calls: int, weight: float = 0, eps: float = 1) -> np.ndarray:
        """Go on for so many calls, with `weight` times φ, and return the rounded point."""
        instance, row = self.instance, self.instance.row
        stiffness = 10 * self.curvature / (row.A[0] @ row.A[0]) if row else 0

        def price(x: np.ndarray) -> float:
            shifted = row.A[0] @ x + self._price / stiffness
            return stiffness * (shifted - np.clip(shifted, row.lb[0], row.ub[0]))

        def total(x: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), offset = instance(x), x - np.rint(x)
            root = np.sqrt(np.abs(offset) + eps)
            # At a bound, φ rises towards the inside.
            side = np.sign(offset) + (x == instance.bounds.lb) - (x == instance.bounds.ub)
            value += weight / eps * (root - np.sqrt(eps)).sum()
            gradient += weight / eps * side / (2 * root)
            if row:
                value += price(x) ** 2 / (2 * stiffness)
                gradient += price(x) * row.A[0]
            return value, gradient

        rounds = 3 if row else 1
        options = {"maxfun": calls // rounds, "ftol": 1e-12, "gtol": 1e-9}
        for _ in range(rounds):
            self.x = scipy.optimize.minimize(
                total, self.x, jac=True, method="L-BFGS-B", bounds=instance.bounds, options=options
            ).x
            self._price = price(self.x) if row else 0
        return _rounded(instance, self.x)


def _best(instance: Instance, points: list[np.ndarray]) -> np.ndarray | None:
    return min(filter(instance.is_solution, points), key=lambda z: instance(z)[0], default=None)


def relax_and_round(instance: Instance, _: float) -> np.ndarray | None:
    descent = _Descent(instance)
    return _best(instance, [descent.run(EVALUATIONS // 3) for _ in range(3)])


def plain_path(instance: Instance, _: float) -> np.ndarray | None:
    descent, calls = _Descent(instance), EVALUATIONS // (_STAGES + 1)
    weight = _FIRST_SLOPE * descent.curvature * 2 * _FIRST_EPS**1.5
    points = [descent.run(calls)]
    points += [descent.run(calls, weight, _FIRST_EPS * _SIGMA**k) for k in range(_STAGES)]
    return _best(instance, points)


def scip(instance: Instance, seconds: float) -> np.ndarray | None:
    """Its presolve can outlast the limit by many minutes. It is then ended, with its start."""
    with multiprocessing.Pool(1) as pool:
        try:
            return pool.apply_async(_by_scip, (instance, seconds)).get(2 * seconds + _GRACE)
        except multiprocessing.TimeoutError:
            return _first_point(instance)


def _first_point(instance: Instance) -> np.ndarray:
    first = np.zeros(instance.n)
    if instance.row and instance.row.lb[0] > 0:
        first[: int(instance.row.lb[0])] = 1
    return first


def _by_scip(instance: Instance, seconds: float) -> np.ndarray | None:
    """It gets the model's structure, a feasible start and the emphasis on heuristics for free."""
    import pyscipopt
    from pyscipopt import quicksum

    model, (low, high) = pyscipopt.Model(), (instance.bounds.lb, instance.bounds.ub)
    model.hideOutput()
    kind = "B" if (low == 0).all() and (high == 1).all() else "I"
    x = [model.addVar(vtype=kind, lb=a, ub=b) for a, b in zip(low, high, strict=True)]
    first = _first_point(instance)
    start = list(zip(x, first, strict=True))

    def images(matrix: Any) -> list[Any]:
        matrix = sparse.csr_array(matrix)
        parts = (np.split(each, matrix.indptr[1:-1]) for each in (matrix.data, matrix.indices))
        return [
            quicksum(a * x[j] for a, j in zip(entries.tolist(), columns.tolist(), strict=True))
            for entries, columns in zip(*parts, strict=True)
        ]

    def named(expression: Any, value: float, is_cost: bool = False) -> Any:
        variable = model.addVar(lb=None)
        model.addCons(variable >= expression if is_cost else variable == expression)
        start.append((variable, value))
        return variable

    costs = [c * variable for c, variable in zip(instance.linear + 0 * low, x, strict=True) if c]
    if instance.squares:
        matrix, targets = instance.squares
        for image, target, at in zip(images(matrix), targets, matrix @ first, strict=True):
            costs.append(named(named(image - target, at - target) ** 2, (at - target) ** 2, True))
    if instance.quadratic is not None:
        halved = sparse.triu(instance.quadratic) + sparse.triu(instance.quadratic, 1)
        terms = (a * image for a, image in zip(x, images(halved), strict=True))
        costs.append(named(quicksum(terms), 0, True))
    if instance.misses:
        matrix, weights = instance.misses
        for image, weight, at in zip(images(matrix), weights, matrix @ first, strict=True):
            costs.append(weight * named(pyscipopt.exp(-named(image, at)), np.exp(-at), True))
    if row := instance.row:
        total = images(row.A)[0]
        model.addCons(total == row.ub[0] if row.lb[0] == row.ub[0] else total <= row.ub[0])
    model.setObjective(quicksum(costs))
    solution = model.createSol()
    for variable, value in start:
        model.setSolVal(solution, variable, value)
    model.addSol(solution)
    model.setEmphasis(pyscipopt.SCIP_PARAMEMPHASIS.FEASIBILITY)
    model.setParams({"limits/time": seconds, "timing/clocktype": 1, "lp/threads": 1})
    model.optimize()
    return np.rint([model.getVal(variable) for variable in x]) if model.getNSols() else None


def annealer(instance: Instance, seconds: float) -> np.ndarray | None:
    """D-Wave's simulated annealing, in one run whose sweeps fill the time."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    matrix = instance.quadratic
    upper = sparse.coo_array(sparse.triu(matrix, 1))
    model = dimod.BQM.from_numpy_vectors(
        matrix.diagonal(), (upper.row, upper.col, 2 * upper.data), 0, "BINARY"
    )

    def sample(sweeps: int) -> tuple[np.ndarray, float]:
        found = SimulatedAnnealingSampler().sample(model, num_sweeps=sweeps, seed=1)
        point = np.array([found.first.sample[j] for j in range(instance.n)], float)
        return point, 1e-9 * found.info["timing"]["sampling_ns"] / sweeps

    return sample(max(int(seconds / sample(200)[1]), 200))[0]


PEERS: dict[str, Callable[[Instance, float], np.ndarray | None]] = {
    "round": relax_and_round,
    "lbfgsb": plain_path,
    "scip": scip,
    "annealer": annealer,
}
