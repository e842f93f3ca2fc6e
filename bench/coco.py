"""COCO's bbob-mixint suite: the share of 51 targets that a solver reaches in 1000 n evaluations."""

import argparse
import contextlib
import itertools
import math
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cocoex
import harness
import numpy as np
from harness import Keywords, Record, Stop, Store
from scipy.optimize import Bounds, differential_evolution

SUITE = "coco"
TARGETS = np.logspace(2, -8, 51).tolist()  # distances above the optimum
EVALUATIONS_PER_VARIABLE = 1000


def optimum_of(problem: cocoex.Problem) -> float:
    """The value at COCO's own minimiser, which it reveals only by writing a file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        value = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
    if not problem.final_target_hit:
        raise RuntimeError(f"COCO does not accept the minimiser of {problem.id}")
    return float(value)


class Objective:
    """All that a solver sees of a problem. It raises Stop at the budget or the last target."""

    def __init__(self, problem: cocoex.Problem, per_variable: int) -> None:
        self.lb, self.ub = problem.lower_bounds, problem.upper_bounds
        self.integrality = np.arange(problem.dimension) < problem.number_of_integer_variables
        self.budget = per_variable * problem.dimension
        self.evaluations = 0
        self.hits: list[int] = []  # the evaluation at which each target fell
        self._problem = problem
        self._optimum = optimum_of(problem)
        self._best = np.inf

    def __call__(self, x: np.ndarray) -> float:
        value = self._problem(x)
        self.evaluations += 1
        if value < self._best:
            self._improve(x, value)
        if self.evaluations >= self.budget:
            raise Stop
        return value

    def _improve(self, x: np.ndarray, value: float) -> None:
        if (x < self.lb).any() or (x > self.ub).any() or (x[self.integrality] % 1).any():
            raise RuntimeError(f"{x} is outside the box or off the lattice")
        self._best = value
        while value - self._optimum <= TARGETS[len(self.hits)]:
            self.hits.append(self.evaluations)
            if len(self.hits) == len(TARGETS):
                raise Stop


def run_expmip(f: Objective, rng: np.random.Generator, keywords: Keywords) -> None:

    keywords = {"relax": False, "maxfun": f.budget, **keywords}
    harness.minimize(f, Bounds(f.lb, f.ub), integrality=f.integrality, **keywords)


def run_de(f: Objective, rng: np.random.Generator, keywords: Keywords) -> None:
    """About 30 members, restarted when they agree: SciPy's 15 n are too many for this budget."""
    while True:
        differential_evolution(
            f,
            Bounds(f.lb, f.ub),
            integrality=f.integrality,
            strategy="rand1bin",
            popsize=math.ceil(30 / len(f.lb)),
            mutation=(0.4, 0.9),
            recombination=0.9,
            maxiter=f.budget,
            tol=0,
            atol=1e-9,
            polish=False,
            seed=rng,
        )


def cma_options(f: Any, rng: np.random.Generator) -> Keywords:
    return {
        "bounds": [f.lb, f.ub],
        "integer_variables": np.flatnonzero(f.integrality).tolist(),
        "CMA_stds": f.ub - f.lb + f.integrality,
        "tolfun": 1e-9,
        "seed": int(rng.integers(1, 2**31)),
        "verbose": -9,
    }


def run_cma(f: Objective, rng: np.random.Generator, keywords: Keywords) -> None:
    """IPOP-CMA-ES: each restart doubles the population, and begins at a random point."""
    import cma

    starts = itertools.chain([(f.lb + f.ub) / 2], (rng.uniform(f.lb, f.ub) for _ in range(99)))
    options = cma_options(f, rng)

    def on_lattice(x: np.ndarray) -> float:
        return f(np.clip(np.where(f.integrality, np.round(x), x), f.lb, f.ub))

    with warnings.catch_warnings(action="ignore"):
        cma.fmin2(on_lattice, lambda: next(starts), 0.2, options, restarts=20)


SOLVERS = {"expmip": run_expmip, "de": run_de, "cma": run_cma}


def run_suite(
    solver: str, settings: Sequence[str], args: argparse.Namespace, reuse: bool
) -> list[Record]:
    """A record for each problem that `args` selects."""
    store = store_of(args.results, harness.label_of(solver, settings), args.budget)
    stored = store.load() if reuse else {}
    records = []
    for n, instance in itertools.product(args.dimensions, args.instances):
        for problem in cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {n}"):
            if problem.id_function not in args.functions:
                continue
            if problem.id not in stored:
                stored[problem.id] = run_problem(solver, problem, args.budget, settings)
                store.add(stored[problem.id])
            records.append(stored[problem.id])
    return records


def run_problem(
    solver: str, problem: cocoex.Problem, per_variable: int, settings: Sequence[str]
) -> Record:
    f = Objective(problem, per_variable)
    if solver == "expmip":
        harness.load_expmip()
    start = time.process_time()
    with contextlib.suppress(Stop):
        SOLVERS[solver](f, np.random.default_rng(problem.id_triple), harness.keywords_of(settings))
    return {
        "problem": problem.id,
        "function": problem.id_function,
        "n": problem.dimension,
        "hits": f.hits,
        "evaluations": f.evaluations,
        "cpu": time.process_time() - start,
    }


def store_of(folder: Path, label: str, per_variable: int = EVALUATIONS_PER_VARIABLE) -> Store:
    usual = per_variable == EVALUATIONS_PER_VARIABLE
    return Store(folder, SUITE if usual else f"{SUITE}-{per_variable}n", label)


def score(records: Sequence[Record], **where: int) -> str:
    """The share of targets reached, over the records whose fields match `where`."""
    hits = [len(r["hits"]) for r in records if all(r[key] == where[key] for key in where)]
    return f"{np.mean(hits) / len(TARGETS):.3f}"


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    sizes = [5, 10, 20, 40, 80, 160]
    parser.add_argument("--dimensions", nargs="+", type=int, choices=sizes, default=sizes[:3])
    parser.add_argument("--instances", nargs="+", type=int, default=range(1, 6))
    parser.add_argument("--functions", nargs="+", type=int, default=range(1, 25))
    parser.add_argument(
        "--budget", type=int, default=EVALUATIONS_PER_VARIABLE, help="evaluations per variable"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_solver_flags(parser, SOLVERS)
    add_problem_flags(parser)
    parser.add_argument("--by-function", action="store_true", help="add a table by function")
    args = parser.parse_args()

    results = {
        solver: run_suite(solver, args.set, args, harness.may_reuse(solver, args.reuse))
        for solver in args.solvers
    }
    if args.by_function:
        columns = list(itertools.product(args.dimensions, results))
        harness.print_table(
            ["function", *(f"{solver} n = {n}" for n, solver in columns)],
            (
                [f"f{k}", *(score(results[solver], function=k, n=n) for n, solver in columns)]
                for k in args.functions
            ),
        )
        print()
    harness.print_table(
        ["solver", "all", *(f"n = {n}" for n in args.dimensions), "CPU s"],
        (
            [
                harness.label_of(solver, args.set),
                score(records),
                *(score(records, n=n) for n in args.dimensions),
                round(sum(record["cpu"] for record in records)),
            ]
            for solver, records in results.items()
        ),
    )


if __name__ == "__main__":
    main()
