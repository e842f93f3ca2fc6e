"""The share of targets that runs reach, and the tables of it."""

import itertools
from collections.abc import Sequence

import harness
import numpy as np
from harness import Record

from .problem import Problem
from .references import Reference
from .suites import PARTS

BUDGETS = 50, 100, 200, 300
ROUND_BUDGETS = 10, 20, 30, 40  # stand in their columns for a run with workers
BEST_OF_ALL = "best of all, problem by problem"

Runs = dict[str, list[Record]]  # for each problem's name, a record for each seed


def curve(record: Record, reference: Reference, budgets: Sequence[int]) -> np.ndarray:
    """The share of targets reached at each budget. A run that ended early keeps its score."""
    bests = [min((v for at, v in record["trace"] if at <= b), default=np.inf) for b in budgets]
    return np.less_equal.outer(bests, reference.targets).mean(axis=1)


def score(record: Record, reference: Reference) -> np.ndarray:
    budgets = BUDGETS
    if finished := record.get("rounds"):
        budgets = [finished[min(rounds, len(finished) - 1)] for rounds in ROUND_BUDGETS]
    return curve(record, reference, budgets)


def print_group(
    title: str,
    names: Sequence[str],
    shown: dict[str, Runs],
    rivals: dict[str, Runs],
    references: dict[str, Reference],
    by_problem: bool,
) -> None:
    def scores(runs: Runs) -> np.ndarray:
        """A row for each problem: the mean over its seeds."""
        return np.array([np.mean([score(r, references[n]) for r in runs[n]], 0) for n in names])

    def milliseconds(runs: Runs) -> str:
        cpu, points = np.sum([(r["cpu"], r["points"]) for n in names for r in runs[n]], axis=0)
        return f"{1e3 * cpu / max(points, 1):.3g}"

    table = {label: scores(runs) for label, runs in shown.items()}
    complete = {label: runs for label, runs in rivals.items() if all(n in runs for n in names)}
    if complete:
        table[BEST_OF_ALL] = np.max([scores(runs) for runs in complete.values()], axis=0)

    if by_problem:
        cells = [[" ".join(f"{s:.2f}" for s in row) for row in rows] for rows in table.values()]
        harness.print_table([title, *table], zip(names, *cells, strict=True))
        print()
    harness.print_table(
        [f"{title} ({len(names)})", *BUDGETS, "own ms a point"],
        (
            [
                label,
                *(f"{share:.3f}" for share in rows.mean(axis=0)),
                milliseconds(shown[label]) if label in shown else "",
            ]
            for label, rows in table.items()
        ),
    )
    if missing := [label for label in rivals if label not in complete]:
        print(f"The best of all lacks {', '.join(missing)}: not every run is stored.")
    print()


def print_tables(
    problems: Sequence[Problem],
    shown: dict[str, Runs],
    rivals: dict[str, Runs],
    references: dict[str, Reference],
    by_problem: bool = False,
) -> None:
    """A row for each of `shown`, and one for the best of `rivals`."""
    for held_out, is_real in itertools.product((False, True), (True, False)):
        group = [
            p for p in problems if (p.held_out, p.suite == "simulators") == (held_out, is_real)
        ]
        if group:
            title = f"{' and '.join(dict.fromkeys(p.suite for p in group))}, {PARTS[held_out]}"
            print_group(title, [p.name for p in group], shown, rivals, references, by_problem)
