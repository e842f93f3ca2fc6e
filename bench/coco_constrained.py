"""COCO's bbob-constrained suite, with half of the variables made integer."""

import argparse
import contextlib
import itertools
import math
import multiprocessing
import os
import tempfile
import time
import warnings

import cocoex
import harness
import numpy as np
from coco import EVALUATIONS_PER_VARIABLE, cma_options
from harness import Keywords, Record, Stop, Store
from minlplib_peers import NOMAD_SETTINGS
from scipy.optimize import Bounds, NonlinearConstraint, differential_evolution

TARGETS = np.logspace(2, -6, 41)  # of the distance above the optimum, plus the violations
SPACING = 0.5  # of an integer's values, in COCO's units. They pass through the optimum


class Problem:
    """All that a solver sees. A point counts once, and Stop is raised at the budget's end."""

    def __init__(self, problem: cocoex.Problem) -> None:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            best = np.loadtxt("._bbob_problem_best_parameter.txt")
        n, low, high = problem.dimension, problem.lower_bounds, problem.upper_bounds
        self.integrality = whole = np.arange(n) < n // 2
        self._origin = np.where(whole, best - SPACING * np.floor((best - low) / SPACING), 0)
        self._unit = np.where(whole, SPACING, 1)
        self.lb = np.where(whole, 0, low)
        self.ub = np.where(whole, np.floor((high - self._origin) / SPACING), high)
        self.start = self.on_lattice((problem.initial_solution - self._origin) / self._unit)
        self.budget, self.rows = EVALUATIONS_PER_VARIABLE * n, problem.number_of_constraints
        # Shared, as NOMAD runs in a child process.
        self.points, self.error = (
            multiprocessing.RawValue("l"),
            multiprocessing.RawValue("d", 1e300),
        )
        self._problem, self._optimum = problem, problem(best)
        self._seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def on_lattice(self, y: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.integrality, np.round(y), y), self.lb, self.ub) + 0.0

    def __call__(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        y = self.on_lattice(np.asarray(y))
        if (key := y.tobytes()) not in self._seen:
            if self.points.value >= self.budget or self.error.value <= TARGETS[-1]:
                raise Stop
            x = self._origin + self._unit * y
            value, rows = self._seen[key] = float(self._problem(x)), self._problem.constraint(x)
            error = max(value - self._optimum, 0) + np.maximum(rows, 0).sum()
            self.points.value += 1
            self.error.value = min(self.error.value, error)
        return self._seen[key]


def run_expmip(f: Problem, rng: np.random.Generator, keywords: Keywords) -> None:
    harness.minimize(
        f,
        Bounds(f.lb, f.ub),
        integrality=f.integrality,
        constraints=NonlinearConstraint(None, -np.inf, np.zeros(f.rows)),
        **{"x0": f.start, "relax": False, "maxfun": f.budget, **keywords},
    )


def run_de(f: Problem, rng: np.random.Generator, keywords: Keywords) -> None:
    for restart in range(100):
        differential_evolution(
            lambda y: f(y)[0],
            Bounds(f.lb, f.ub),
            integrality=f.integrality,
            constraints=NonlinearConstraint(lambda y: f(y)[1], -np.inf, 0),
            x0=None if restart else f.start,
            popsize=math.ceil(30 / len(f.lb)),
            recombination=0.9,
            maxiter=f.budget // 10,
            tol=0,
            atol=1e-7,
            polish=False,
            seed=rng,
        )


def run_cma(f: Problem, rng: np.random.Generator, keywords: Keywords) -> None:
    """With its augmented Lagrangian. Each restart doubles the population."""
    import cma

    for restart in range(12):
        options = cma_options(f, rng) | {"maxfevals": 3 * f.budget}
        options["popsize"] = (4 + int(3 * np.log(f.lb.size))) * 2**restart
        start = rng.uniform(f.lb, f.ub) if restart else f.start
        cma.fmin_con2(
            lambda y: f(y)[0],
            start,
            0.2,
            constraints=lambda y: f(y)[1],
            options=options,
            kwargs_confit={"logging": 0},
        )


def run_nomad(f: Problem, rng: np.random.Generator, keywords: Keywords) -> None:
    """As on MINLPLib: the progressive barrier, 2n directions, and no quadratic models."""
    import PyNomad

    def blackbox(point: "PyNomad.PyNomadEvalPoint") -> int:
        try:
            value, rows = f(np.array([point.get_coord(i) for i in range(point.size())]))
        except Stop:
            os._exit(0)  # no exception passes through NOMAD
        point.setBBO(" ".join(map(repr, [value, *rows.tolist()])).encode())
        return 1

    def restart_until_stopped() -> None:
        for restart in range(1000):
            parameters = [
                f"BB_INPUT_TYPE ( {' '.join('I' if whole else 'R' for whole in f.integrality)} )",
                "BB_OUTPUT_TYPE OBJ" + " PB" * f.rows,
                f"SEED {rng.integers(1, 1000)}",
                *NOMAD_SETTINGS,
            ]
            start = f.on_lattice(rng.uniform(f.lb, f.ub)) if restart else f.start
            PyNomad.optimize(blackbox, start.tolist(), f.lb.tolist(), f.ub.tolist(), parameters)

    child = multiprocessing.get_context("fork").Process(target=restart_until_stopped, daemon=True)
    child.start()
    child.join()


SOLVERS = {"expmip": run_expmip, "de": run_de, "cma": run_cma, "nomad": run_nomad}


def run_problem(solver: str, problem: cocoex.Problem, keywords: Keywords) -> Record:
    f, start = Problem(problem), time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),  # pycma makes a folder for its logs
        contextlib.suppress(Stop),
        warnings.catch_warnings(action="ignore"),
    ):
        SOLVERS[solver](f, np.random.default_rng(problem.id_triple), keywords)
    return {
        "problem": problem.id,
        "error": float(f"{f.error.value:.4g}"),
        "points": f.points.value,
        "seconds": round(time.perf_counter() - start, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_solver_flags(parser, SOLVERS)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10])
    parser.add_argument("--instances", nargs="+", type=int, default=[1])
    parser.add_argument("--functions", nargs="+", type=int, default=range(1, 55))
    args = parser.parse_args()
    rows = []
    for solver in args.solvers:
        label = harness.label_of(solver, args.set)
        store = Store(args.results, "coco-constrained", label)
        stored = store.load() if harness.may_reuse(solver, args.reuse) else {}
        errors: dict[int, list[float]] = {n: [] for n in args.dimensions}
        for n, instance in itertools.product(args.dimensions, args.instances):
            suite = cocoex.Suite("bbob-constrained", f"instances: {instance}", f"dimensions: {n}")
            for problem in (each for each in suite if each.id_function in args.functions):
                if problem.id not in stored:
                    stored[problem.id] = run_problem(solver, problem, harness.keywords_of(args.set))
                    store.add(stored[problem.id])
                errors[n].append(stored[problem.id]["error"])
        shares = [np.mean(np.less_equal.outer(each, TARGETS)) for each in errors.values()]
        rows.append([label, *(f"{share:.3f}" for share in (np.mean(shares), *shares))])
    harness.print_table(["solver", "all", *(f"n = {n}" for n in args.dimensions)], rows)


if __name__ == "__main__":
    main()
