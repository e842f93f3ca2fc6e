"""bbob-mixint with fresh noise at each call: how good the returned point really is."""

import argparse
import itertools
import time
import warnings

import cocoex
import harness
import numpy as np
from coco import EVALUATIONS_PER_VARIABLE, TARGETS, cma_options, optimum_of
from harness import Record, Store
from scipy.optimize import Bounds

# The deviation: a share of the distance to the optimum, plus a constant.
NOISES = {"1%": (0.01, 0.0), "10%": (0.1, 0.0), "0.1": (0.0, 0.1)}
HANDLER = {"maxevals": [1, 1, 30]}


class NoisyObjective:
    def __init__(self, problem: cocoex.Problem, noise: str) -> None:
        self.lb, self.ub = problem.lower_bounds, problem.upper_bounds
        self.integrality = np.arange(problem.dimension) < problem.number_of_integer_variables
        self.budget, self.evaluations = EVALUATIONS_PER_VARIABLE * problem.dimension, 0
        self._problem, self._optimum = problem, optimum_of(problem)
        self._share, self._floor = NOISES[noise]
        self._rng = np.random.default_rng(problem.id_triple)

    def on_lattice(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.integrality, np.round(x), x), self.lb, self.ub)

    def distance(self, x: np.ndarray) -> float:
        return float(self._problem(x)) - self._optimum

    def __call__(self, x: np.ndarray) -> float:
        self.evaluations += 1
        distance = self.distance(x)
        deviation = self._share * distance + self._floor
        return self._optimum + distance + deviation * self._rng.normal()


def run_expmip(f: NoisyObjective, seed: int, noisy: bool = True) -> np.ndarray:
    keywords = {"integrality": f.integrality, "relax": False, "maxfun": f.budget, "noisy": noisy}
    return harness.minimize(f, Bounds(f.lb, f.ub), **keywords).x


def run_default(f: NoisyObjective, seed: int) -> np.ndarray:
    return run_expmip(f, seed, noisy=False)


def run_cma(f: NoisyObjective, seed: int) -> np.ndarray:
    """IPOP-CMA-ES with the noise handler. Each restart's mean is drawn four times at its end, and
    the best of those means and of the best samples is returned, so no restart loses anything."""
    import cma

    def fun(x: np.ndarray) -> float:
        return f(f.on_lattice(x))

    rng, ends = np.random.default_rng(seed), []
    for restart in itertools.count():
        left = f.budget - f.evaluations - 8
        if left < 50:
            break
        options = cma_options(f, rng) | {"maxfevals": left}
        options["popsize"] = (4 + int(3 * np.log(f.lb.size))) * 2**restart
        start = rng.uniform(f.lb, f.ub) if restart else (f.lb + f.ub) / 2
        with warnings.catch_warnings(action="ignore"):
            handler = cma.NoiseHandler(f.lb.size, **HANDLER)
            _, search = cma.fmin2(fun, start, 0.2, options, noise_handler=handler)
        for x in search.result.xfavorite, search.result.xbest:
            ends.append((np.mean([fun(x) for _ in range(4)]), tuple(x)))
    return f.on_lattice(np.array(min(ends)[1]))


SOLVERS = {"expmip": run_expmip, "expmip-default": run_default, "cma": run_cma}


def run_problem(solver: str, problem: cocoex.Problem, noise: str) -> Record:
    f, start = NoisyObjective(problem, noise), time.process_time()
    distance = f.distance(SOLVERS[solver](f, 1 + problem.index))
    return {
        "problem": problem.id,
        "distance": float(f"{distance:.5g}"),
        "evaluations": f.evaluations,
        "cpu": round(time.process_time() - start, 2),
    }


def run_suite(solver: str, noise: str, args: argparse.Namespace) -> list[float]:
    store, distances = Store(args.results, f"coco-noise{noise.replace('%', 'pc')}", solver), []
    stored = {} if solver.startswith("expmip") else store.load()
    for n, instance in itertools.product(args.dimensions, args.instances):
        for problem in cocoex.Suite("bbob-mixint", f"instances: {instance}", f"dimensions: {n}"):
            if problem.id not in stored:
                stored[problem.id] = run_problem(solver, problem, noise)
                store.add(stored[problem.id])
            distances.append(stored[problem.id]["distance"])
    return distances


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_results_flag(parser)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10])
    parser.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    args = parser.parse_args()
    rows = []
    for noise in NOISES:
        distances = {solver: run_suite(solver, noise, args) for solver in args.solvers}
        first = np.maximum(distances[args.solvers[0]], TARGETS[-1])
        for solver, each in distances.items():
            ratios = np.maximum(each, TARGETS[-1]) / first
            share, ratio = np.less_equal.outer(each, TARGETS).mean(), np.exp(np.log(ratios).mean())
            counts = (ratios > 1).sum(), (ratios < 1).sum()
            rows.append([noise, solver, f"{share:.4f}", f"{ratio:.3g}", *counts])
    print(f"The true value of the point returned, and beside that of {args.solvers[0]}:\n")
    header = ["noise", "solver", "share of targets", "times as far", "worse on", "better on"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
