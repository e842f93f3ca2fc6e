"""One run of one solver, as a record."""

import math
import time
from pathlib import Path
from typing import Any

import harness
import numpy as np
from harness import Keywords, Record, Stop, Store

import expmip

from .peers import PEERS, run_peer
from .problem import Point, Problem
from .referee import POINTS, Referee

ROUNDS = 40  # the budget of a run with workers


def store_of(results: Path, suite: str, label: str) -> Store:
    return Store(results, f"costly-{suite}", label)


def key_of(problem: Problem, seed: int) -> str:
    return f"{problem.name}/{seed}"


def run_expmip(referee: Referee, seed: int, keywords: Keywords, workers: int = 0) -> Record:
    """With `workers`, it asks for so many points a round, and notes the count after each."""
    problem = referee.problem
    has_rows = len(problem.limits[0]) > 0

    def fun(point: Point) -> Any:
        value, rows = referee(point)
        return (value, rows) if has_rows else value

    harness.load_expmip()
    start, note, rounds = time.process_time(), "", [0]
    keywords = problem.arguments | {"maxfun": referee.budget, "rng": seed} | keywords
    try:
        if not workers:
            harness.minimize(fun, **keywords)
        else:
            with expmip.AskTell(**keywords) as search:
                while not search.done:
                    points = search.ask(workers)
                    rounds.append(rounds[-1] + len(points))
                    for point in points:
                        search.tell(point, fun(point))
    except Stop:
        pass
    except Exception as error:  # a failure on one problem, not of the benchmark
        note = repr(error)
    record = {"cpu": time.process_time() - start, "note": note}
    return record | {"rounds": rounds[: ROUNDS + 1]} if workers else record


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
        referee = Referee(problem, ROUNDS * workers, goal)
        record = run_expmip(referee, seed, keywords or {}, workers)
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
