"""One run of one solver, as a record."""

import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import harness
import numpy as np
from harness import Keywords, Record, Stop, Store

from .peers import PEERS, run_peer
from .problem import Point, Problem
from .referee import POINTS, Referee

ROUNDS = 40  # the budget of a run with workers


class Rounds:
    """A map that notes how many points `width` workers would have finished after each round."""

    def __init__(self, width: int) -> None:
        self.width, self.finished = width, [0]

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        items, before = list(items), self.finished[-1]
        for start in range(0, len(items), self.width):
            self.finished.append(before + min(start + self.width, len(items)))
        return [function(item) for item in items]


def store_of(results: Path, suite: str, label: str) -> Store:
    return Store(results, f"costly-{suite}", label)


def key_of(problem: Problem, seed: int) -> str:
    return f"{problem.name}/{seed}"


def run_expmip(referee: Referee, seed: int, keywords: Keywords) -> Record:
    problem = referee.problem
    has_rows = len(problem.limits[0]) > 0

    def fun(point: Point) -> Any:
        value, rows = referee(point)
        return (value, rows) if has_rows else value

    harness.load_expmip()
    start, note = time.process_time(), ""
    try:
        harness.minimize(
            fun, **problem.arguments | {"maxfun": referee.budget, "rng": seed} | keywords
        )
    except Stop:
        pass
    except Exception as error:  # a failure on one problem, not of the benchmark
        note = repr(error)
    return {"cpu": time.process_time() - start, "note": note}


def run(
    solver: str,
    problem: Problem,
    seed: int,
    keywords: Keywords | None = None,
    *,
    goal: float = -math.inf,
    seconds: float = 120.0,
    workers: int | None = None,
) -> Record:
    """`solver` is a peer, which has `seconds` of CPU time, or "expmip", which gets `keywords`."""
    problem.evaluate(problem.random_point(np.random.default_rng(0)))  # builds it, before any fork
    if solver in PEERS:
        referee = Referee(problem, PEERS[solver].points, goal)
        record = run_peer(PEERS[solver], referee, seed, seconds)
    elif workers:
        referee, rounds = Referee(problem, ROUNDS * workers, goal), Rounds(workers)
        record = run_expmip(referee, seed, {**(keywords or {}), "workers": rounds})
        record["rounds"] = rounds.finished[: ROUNDS + 1]
    else:
        referee = Referee(problem, POINTS, goal)
        record = run_expmip(referee, seed, keywords or {})
    return {
        "problem": key_of(problem, seed),
        "points": referee.tally.points,
        **record,
        "cpu": round(record["cpu"] - referee.tally.seconds, 3),  # the solver's own
        "trace": referee.trace(),
    }
