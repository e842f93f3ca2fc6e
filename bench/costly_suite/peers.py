"""NOMAD 4, Optuna's TPE and Gaussian process, and pySOT's DYCORS, each in a child process."""

import importlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import minlplib_peers
import numpy as np
from harness import Record
from minlplib_peers import generous
from scipy.optimize import Bounds, NonlinearConstraint

from .referee import POINTS, Referee

PENALTY = 10.0  # DYCORS's price of a typical violation, in typical changes of the objective


class CodedBox:
    """A problem as a box of numbers, with the members that `minlplib_peers` expects."""

    def __init__(self, referee: Referee) -> None:
        problem = referee.problem
        self.axes, self.linear, self.tally = problem.axes, problem.linear, referee.tally
        self.bounds = Bounds(*np.array([(axis.low, axis.high) for axis in self.axes], float).T)
        self.integrality = np.array([axis.whole for axis in self.axes])
        self.nonlinear = NonlinearConstraint(lambda x: self._sample(x)[1], *problem.limits)
        self._referee = referee

        self._lowest, self._highest = np.hstack([generous(self.linear), generous(self.nonlinear)])
        ends = np.append(self._lowest, self._highest)
        self._finite = np.isfinite(ends)
        self._units = np.maximum(1, abs(ends[self._finite]))

    def objective(self, x: np.ndarray) -> float:
        return self._sample(x)[0]

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """The objective, then each limit's excess, which must be at most 0. All inf on failure."""
        value, rows = self._sample(x)
        rows = np.append(self.linear.A @ x, rows)
        excess = np.append(self._lowest - rows, rows - self._highest)[self._finite] / self._units
        outputs = np.append(value, excess)
        return outputs if np.isfinite(outputs).all() else np.full_like(outputs, np.inf)

    def _sample(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        codes = np.clip(x, self.bounds.lb, self.bounds.ub)  # scaling may err by a last digit
        return self._referee(self._referee.problem.decode(codes.tolist()))


def run_nomad(box: CodedBox, rng: np.random.Generator) -> None:
    """With its defaults, which include the quadratic models."""
    minlplib_peers.run_nomad(box, rng, ["DISPLAY_DEGREE 0"])


def run_optuna(box: CodedBox, sampler: Any) -> None:
    import optuna

    def suggest(trial: optuna.Trial, i: int) -> float:
        low, high, whole, unordered, _ = box.axes[i]
        if unordered:
            return trial.suggest_categorical(f"x{i}", range(high + 1))
        if whole:
            return trial.suggest_int(f"x{i}", round(low), round(high))
        return trial.suggest_float(f"x{i}", low, high)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=sampler)
    while True:
        trial = study.ask()
        # Both samplers ignore a failed trial, but learn from an infinite one to keep away.
        value, *excess = box.outputs(np.array([suggest(trial, i) for i in range(len(box.axes))]))
        for i, amount in enumerate(excess):
            trial.set_constraint(f"limit{i}", amount)
        study.tell(trial, value)


def run_tpe(box: CodedBox, rng: np.random.Generator) -> None:
    from optuna.samplers import TPESampler

    run_optuna(box, TPESampler(seed=int(rng.integers(2**31)), multivariate=True))


def run_gp(box: CodedBox, rng: np.random.Generator) -> None:
    from optuna.samplers import GPSampler

    run_optuna(box, GPSampler(seed=int(rng.integers(2**31)), deterministic_objective=True))


class Merit:
    """One number for a point's outputs, in units that the first design sets."""

    def __init__(self, design: np.ndarray) -> None:
        worked = design[np.isfinite(design[:, 0])]
        if not len(worked):
            worked = np.zeros_like(design)
        # Medians, as one pipe too thin can miss a limit by a million times the usual amount.
        spread = np.median(abs(worked - np.median(worked, axis=0)), axis=0)
        spread = np.where(spread > 0, spread, worked.std(axis=0))
        self._units = np.where(spread > 0, spread, 1)
        self._origin = worked[:, 0].min()  # DYCORS tests progress relative to the value itself
        self._best_feasible, self._worst = math.inf, 0.0
        for outputs in worked:
            self(outputs)

    def __call__(self, outputs: np.ndarray) -> float:
        if not np.isfinite(outputs[0]):
            return self._worst
        value = (outputs[0] - self._origin) / self._units[0]
        violation = np.maximum(outputs[1:] / self._units[1:], 0).sum()
        if not violation:
            self._best_feasible = min(self._best_feasible, value)
        elif self._best_feasible < math.inf:  # whatever the weight, it must not take the lead
            value = max(value, self._best_feasible)
        value = float(value + PENALTY * violation)
        self._worst = max(self._worst, value)
        return value


def run_dycors(box: CodedBox, rng: np.random.Generator) -> None:
    """A cubic RBF with a linear tail, on values capped at their median, with restarts."""
    from poap.controller import SerialController
    from pySOT.experimental_design import SymmetricLatinHypercube
    from pySOT.optimization_problems import OptimizationProblem
    from pySOT.strategy import DYCORSStrategy
    from pySOT.surrogate import RBFInterpolant, median_capping

    # It refuses equal bounds, and measures distances unscaled, so the reals get a unit range.
    free = box.bounds.lb < box.bounds.ub
    widths, whole = (box.bounds.ub - box.bounds.lb)[free], box.integrality[free]

    def outputs(y: np.ndarray) -> np.ndarray:
        x = box.bounds.lb.copy()
        x[free] += np.where(whole, y, y * widths)
        return box.outputs(x)

    class Space(OptimizationProblem):
        def __init__(self) -> None:
            self.dim, self.lb, self.ub = len(widths), 0 * widths, np.where(whole, widths, 1)
            self.int_var, self.cont_var = np.flatnonzero(whole), np.flatnonzero(~whole)

        def eval(self, y: np.ndarray) -> float:
            return merit(outputs(y))

    space, seed = Space(), rng.integers(2**31)
    design = SymmetricLatinHypercube(space.dim, 2 * (space.dim + 1))
    np.random.seed(seed)
    first = design.generate_points(space.lb, space.ub, space.int_var)
    merit = Merit(np.array([outputs(y) for y in first]))
    np.random.seed(seed)  # the strategy draws the same design again, which costs no new points
    surrogate = RBFInterpolant(space.dim, space.lb, space.ub, median_capping)
    controller = SerialController(space.eval)
    controller.strategy = DYCORSStrategy(POINTS, space, design, surrogate, False, batch_size=1)
    controller.run()


class Peer(NamedTuple):
    run: Callable[[CodedBox, np.random.Generator], None]  # called again whenever it returns
    modules: tuple[str, ...]  # imported before its clock starts
    points: int = POINTS


PEERS = {
    "nomad": Peer(run_nomad, ("PyNomad",)),
    "tpe": Peer(run_tpe, ("optuna",)),
    "gp": Peer(run_gp, ("optuna", "torch", "scipy.stats"), points=100),
    "dycors": Peer(run_dycors, ("pySOT.strategy", "pySOT.experimental_design", "poap.controller")),
}


def run_peer(peer: Peer, referee: Referee, seed: int, seconds: float) -> Record:
    for module in peer.modules:
        importlib.import_module(module)

    def seeded(box: CodedBox, rng: np.random.Generator) -> None:
        peer.run(box, np.random.default_rng([seed, rng.integers(2**31)]))

    cpu, crashes = minlplib_peers.run_peer(seeded, CodedBox(referee), seconds)
    notes = [f"{crashes} crashes"] * (crashes > 0) + ["out of time"] * (cpu >= 0.99 * seconds)
    return {"cpu": cpu, "note": ", ".join(notes)}
