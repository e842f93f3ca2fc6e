"""Costly simulations: the share of three targets that a solver reaches in 50 to 300 evaluations."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import harness
from costly_suite import references, runs, scores, suites
from costly_suite.peers import PEERS
from costly_suite.problem import Problem
from costly_suite.scores import Runs


def seeds_of(problem: Problem, args: argparse.Namespace) -> Sequence[int]:
    return args.seeds or ([1, 2, 3] if problem.suite == "simulators" else [1])


def stored_runs(label: str, problems: Sequence[Problem], args: argparse.Namespace) -> Runs:
    """Of the problems for which every seed is stored."""
    stored = {suite: runs.store_of(args.results, suite, label).load() for suite in args.suites}
    found = {
        p.name: [stored[p.suite].get(runs.key_of(p, seed)) for seed in seeds_of(p, args)]
        for p in problems
    }
    return {name: records for name, records in found.items() if all(records)}


def run_solver(solver: str, problems: Sequence[Problem], args: argparse.Namespace) -> str:
    """Stores the runs that cannot be reused, and returns their label."""
    settings, workers = args.set, None
    if solver == "costly":
        solver, settings, workers = "expmip", ["costly=True", *settings], args.workers
    label = harness.label_of(solver, [*settings, f"workers={workers}"] if workers else settings)
    keywords, known = harness.keywords_of(settings), references.committed()
    for problem in problems:
        store = runs.store_of(args.results, problem.suite, label)
        stored = store.load() if harness.may_reuse(solver, args.reuse) else {}
        # A simulator's targets may yet fall, so its runs never end early.
        goal = -math.inf if problem.optimum is None else known[problem.name].targets[-1]
        for seed in seeds_of(problem, args):
            key = runs.key_of(problem, seed)
            if key not in stored:
                stored[key] = runs.run(
                    solver,
                    problem,
                    seed,
                    keywords,
                    goal=goal,
                    seconds=args.seconds,
                    workers=workers,
                )
                store.add(stored[key])
            if stored[key]["note"]:
                print(f"{label} on {key}: {stored[key]['note']}", file=sys.stderr)
    return label


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_solver_flags(parser, ["expmip", "costly", *PEERS])
    add = parser.add_argument
    add("--data", type=Path, help="MINLPLib's .nl files and index.json")
    add("--suites", nargs="+", choices=suites.SUITES, help="default: all; minlplib needs --data")
    add("--part", choices=suites.PARTS, help="default: both")
    add("--problems", nargs="+", metavar="NAME")
    add("--seeds", nargs="+", type=int, help="default: 1 2 3 for a simulator, 1 for the rest")
    add("--seconds", type=float, default=120.0, help="CPU time for a run of a peer")
    add("--workers", type=int, metavar="K", help="score `costly` by its rounds of K points")
    add("--by-problem", action="store_true", help="add a table by problem")
    add(
        "--improve-references",
        type=int,
        metavar="POINTS",
        help="only lower references.json, by stored results and runs this long for each seed",
    )
    args = parser.parse_args()
    args.suites = args.suites or [s for s in suites.SUITES if s != "minlplib" or args.data]
    if "minlplib" in args.suites and not args.data:
        parser.error("the suite minlplib needs --data")
    return args


def main() -> None:
    args = parse_arguments()
    problems = suites.load(args.suites, args.part, args.data)
    if args.problems:
        if unknown := set(args.problems) - {problem.name for problem in problems}:
            raise SystemExit(f"not in these suites and parts: {', '.join(sorted(unknown))}")
        problems = [problem for problem in problems if problem.name in args.problems]

    if args.improve_references is not None:
        for problem in problems:
            seeds = seeds_of(problem, args)
            references.improve(problem, args.results, seeds, args.improve_references)
        return

    labels = [run_solver(solver, problems, args) for solver in args.solvers]
    shown = {label: stored_runs(label, problems, args) for label in labels}
    rivals = {label: stored_runs(label, problems, args) for label in ("expmip", *PEERS)}
    scores.print_tables(problems, shown, rivals, references.load(args.results), args.by_problem)
    if args.workers:
        print(f"With workers, the columns are after {scores.ROUND_BUDGETS} rounds.")


if __name__ == "__main__":
    main()
