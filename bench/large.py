"""Thousands of integers with a gradient: expmip beside rounding, a plain path, SCIP and annealing.

Each solver has 3,000 evaluations, or else the CPU time that expmip took, and a second at least.
"""

import argparse
import itertools
import math
import time
from typing import Any

import harness
import numpy as np
from harness import Record, Store
from large_suite.families import FAMILIES, Instance, instance
from large_suite.peers import EVALUATIONS, PEERS

OURS: dict[str, dict[str, Any]] = {
    "expmip": {"jac": True},
    "log": {"jac": True, "penalty": "log"},
    "no-penalty": {"jac": True, "without": "penalty"},
    "no-jac": {},
}
LEAST_SECONDS = 1.0
TIE = 1e-9


def run_expmip(problem: Instance, keywords: dict[str, Any]) -> np.ndarray:
    return harness.minimize(
        problem if keywords.get("jac") else lambda x: problem(x)[0],
        problem.bounds,
        integrality=np.ones(problem.n, bool),
        constraints=problem.row or (),
        **{"maxfun": EVALUATIONS, **keywords},
    ).x


def run(solver: str, problem: Instance, seconds: float, keywords: dict[str, Any]) -> Record:
    """The value is computed here, from a point that is checked here."""
    began = time.process_time()
    if solver in OURS:
        x = run_expmip(problem, OURS[solver] | keywords)
    else:
        x = PEERS[solver](problem, seconds)
    cpu = round(time.process_time() - began, 2)
    return {
        "value": problem(x)[0] if x is not None and problem.is_solution(x) else None,
        "cpu": cpu,
    }


def values_of(key: str, problem: Instance, args: argparse.Namespace) -> dict[str, float]:
    values, seconds = {}, LEAST_SECONDS
    for solver in args.solvers:
        if solver == "annealer" and problem.quadratic is None:
            continue
        is_ours = solver in OURS
        label = harness.label_of("expmip", [solver, *args.set]) if is_ours else solver
        store = Store(args.results, "large", label)
        may_reuse = harness.may_reuse("expmip" if is_ours else solver, args.reuse)
        if not (record := may_reuse and store.load().get(key)):
            record = run(solver, problem, seconds, harness.keywords_of(args.set))
            store.add({"problem": key, **record} | ({} if is_ours else {"given": seconds}))
        if solver == "expmip":
            seconds = max(record["cpu"], LEAST_SECONDS)
        values[solver] = math.inf if record["value"] is None else record["value"]
    return values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_solver_flags(parser, [*OURS, *PEERS])
    parser.add_argument("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 1000, 10000])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    args = parser.parse_args()
    harness.load_expmip()

    rows, losses = [], []
    for family, n in itertools.product(args.families, args.sizes):
        keys = {f"{family}/{n}/{seed}": seed for seed in args.seeds}
        found = {key: values_of(key, instance(family, n, k), args) for key, k in keys.items()}
        means = [np.mean([v.get(s, math.nan) for v in found.values()]) for s in args.solvers]
        rows.append([family, n, *("" if math.isnan(mean) else f"{mean:.5g}" for mean in means)])
        for key, values in found.items():
            own = values.get("expmip", -math.inf)
            winners = [s for s, v in values.items() if v < own - TIE * (1 + abs(v))]
            losses += [f"{s} wins on {key}: {values[s]:.6g} to {own:.6g}" for s in winners]
    harness.print_table(["family", "n", *args.solvers], rows)
    print(*sorted(losses), sep="\n")


if __name__ == "__main__":
    main()
