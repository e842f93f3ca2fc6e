"""What a run with constraints costs, on the MINLPLib models."""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import numpy as np
import speed
from constrained_sampler import interpreter_share
from harness import Record, Store, print_table, verdict
from minlplib import POINTS
from minlplib_peers import MEMBERS, de_arguments
from minlplib_problem import GAP_TOLERANCE, BlackBox, Disguise, Judge
from scipy.optimize import differential_evolution
from speed_solvers import DIRECT

import expmip

REPEATS, REPEAT_SECONDS = 3, 0.5  # a run shorter than this is repeated, and the fastest counts
MODELS_PER_TURN = 15  # the machine's speed drifts, so `direct` is timed between the models
MOST_POINTS = 10**6

Index = dict[str, Record]


def fastest(run: Callable[..., tuple[float, Any]], *arguments: Any) -> tuple[float, Any]:
    """`run` returns its seconds and its outcome."""
    runs = [run(*arguments)]
    while len(runs) < REPEATS and runs[0][0] < REPEAT_SECONDS:
        runs.append(run(*arguments))
    return min(runs, key=lambda run: run[0])


def target_of(entry: Record) -> float:
    sign = 1 if entry["sense"] == "min" else -1
    return entry["optimum"] + sign * GAP_TOLERANCE * max(1, abs(entry["optimum"]))


def reaches(value: float, entry: Record) -> bool:
    return value <= target_of(entry) if entry["sense"] == "min" else value >= target_of(entry)


def spend_budget(model: expmip.Model) -> tuple[float, Any]:
    start = time.process_time()
    result = expmip.solve(model, maxfun=POINTS)
    return time.process_time() - start, result


def evaluation(index: Index, args: argparse.Namespace) -> None:
    """An evaluation of a model read from .nl, beside one of direct at n = 10 and 1e5."""
    models = {name: expmip.read_nl(args.data / f"{name}.nl") for name in index}
    ours, directs, solved = [], [], 0
    for k, (name, model) in enumerate(models.items()):
        if k % MODELS_PER_TURN == 0:
            directs.append(speed.measure(DIRECT, 10, 10**5).nanoseconds)
        seconds, result = fastest(spend_budget, model)
        ours.append(1e9 * seconds / result.nfev)
        solved += result.success and reaches(result.fun, index[name])
        print(f"{name:24}{result.nfev:6} evaluations {ours[-1]:10,.0f} ns each", flush=True)
    share = interpreter_share(lambda: [spend_budget(model) for model in models.values()])
    mean, direct = statistics.geometric_mean(ours), statistics.median(directs)
    print(f"\n{solved} of {len(models)} are solved.\n")
    print_table(
        ["measure", "figure", "target"],
        [
            ["ns, geometric mean", f"{mean:,.0f}", ""],
            ["ns of direct", f"{direct:,.0f}", ""],
            ["ratio", f"{mean / direct:.1f}×", f"25×, {verdict(mean <= 25 * direct)}"],
            ["time in the interpreter", f"{share:.1%}", f"20%, {verdict(share < 0.2)}"],
        ],
    )


def reach_by_expmip(path: Path, entry: Record, seconds: float) -> tuple[float, bool]:
    start = time.process_time()
    result = expmip.solve(
        expmip.read_nl(path), f_target=target_of(entry), maxfun=MOST_POINTS, maxtime=seconds
    )
    return time.process_time() - start, bool(result.success and reaches(result.fun, entry))


def reach_by_scip(path: Path, entry: Record, seconds: float) -> tuple[float, bool]:
    from pyscipopt import Model

    model = Model()  # loading the plug-ins is not timed
    model.hideOutput()
    start = time.process_time()
    model.readProblem(str(path))
    model.setParams(
        {
            "limits/primal": target_of(entry),
            "limits/time": seconds,
            "timing/clocktype": 1,
            "lp/threads": 1,
        }
    )
    model.optimize()
    seconds = time.process_time() - start
    return seconds, model.getNSols() > 0 and reaches(model.getPrimalbound(), entry)


def optimum(index: Index, args: argparse.Namespace) -> None:
    """The time from a .nl file to its optimum, beside SCIP's."""
    solvers = {"expmip": reach_by_expmip, "scip": reach_by_scip}
    times: dict[str, dict[str, float]] = {solver: {} for solver in solvers}
    for name, entry in index.items():
        for solver, run in solvers.items():
            seconds, reached = fastest(run, args.data / f"{name}.nl", entry, args.seconds)
            record = {"problem": name, "seconds": round(seconds, 5), "reached": reached}
            Store(args.results, "optimum", solver).add(record)
            print(f"{solver:7}{name:24}{seconds:8.4f} s {'' if reached else 'missed'}", flush=True)
            if reached:
                times[solver][name] = seconds
    both = times["expmip"].keys() & times["scip"].keys()
    means = {key: statistics.geometric_mean(times[key][name] for name in both) for key in times}
    first = [min(times, key=lambda solver: times[solver][name]) for name in both]
    print()
    print_table(
        ["solver", "reached", f"ms on the {len(both)} that both reach", "first on"],
        [[key, len(times[key]), f"{1e3 * means[key]:.1f}", first.count(key)] for key in times],
    )
    ratio = means["expmip"] / means["scip"]
    print(f"\nexpmip takes {ratio:.3f} of SCIP's time. Target: 0.25, {verdict(ratio <= 0.25)}.")


class TimedBox(BlackBox):
    """Keeps the time that is spent in the user's functions."""

    seconds = 0.0

    def _sample(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        start = time.thread_time()
        try:
            return super()._sample(y)
        finally:
            self.seconds += time.thread_time() - start


def added_by_expmip(box: TimedBox) -> float:
    start = time.thread_time()
    result = expmip.minimize(
        box.objective,
        box.bounds,
        integrality=box.integrality,
        constraints=box.constraints,
        maxfun=POINTS,
    )
    return (time.thread_time() - start - box.seconds) / result.nfev


def added_by_de(box: TimedBox) -> float:
    """Every trial counts as an evaluation, even one that is known or breaks a linear row."""
    keywords = de_arguments(box, np.random.default_rng(0)) | {"maxiter": POINTS // MEMBERS - 1}
    start = time.thread_time()
    result = differential_evolution(**keywords)
    return (time.thread_time() - start - box.seconds) / (MEMBERS * (result.nit + 1))


def python(index: Index, args: argparse.Namespace) -> None:
    """What a solver adds to each evaluation of a Python objective and constraints."""
    costs: dict[str, list[float]] = {"expmip": [], "de": []}
    for name, entry in index.items():
        judge = Judge(args.data / f"{name}.nl", entry)
        for solver, added in zip(costs, (added_by_expmip, added_by_de), strict=True):
            box = TimedBox(judge, Disguise(judge, name, None), 2 * POINTS, stop_early=False)
            costs[solver].append(1e6 * added(box))
        print(f"{name:24}", *(f"{key} {costs[key][-1]:8.1f} µs" for key in costs), flush=True)
    ours, theirs = map(statistics.geometric_mean, costs.values())
    wins = sum(a < b for a, b in zip(*costs.values(), strict=True))
    print()
    print_table(
        ["solver", "µs, geometric mean", "less on"],
        [["expmip", f"{ours:.1f}", wins], ["de", f"{theirs:.1f}", len(index) - wins]],
    )
    print(f"\nexpmip adds {ours / theirs:.2f} of the peer's. Target: 1, {verdict(ours < theirs)}.")


FIGURES = {"evaluation": evaluation, "optimum": optimum, "python": python}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", nargs="?", choices=list(FIGURES), help="default: all")
    parser.add_argument("--data", type=Path, required=True, help="the .nl files and index.json")
    parser.add_argument("--models", nargs="+", metavar="NAME")
    parser.add_argument("--seconds", type=float, default=10, help="to reach one optimum")
    harness.add_results_flag(parser)
    args = parser.parse_args()
    index = json.loads((args.data / "index.json").read_text())
    harness.load_expmip()
    for name in [args.figure] if args.figure else FIGURES:
        print(f"## {FIGURES[name].__doc__}\n", flush=True)
        FIGURES[name]({model: index[model] for model in args.models or index}, args)
        print()


if __name__ == "__main__":
    main()
