"""Each problem's typical and best known values, which set its targets."""

import contextlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import Stop
from minlplib_peers import run_de

from .peers import CodedBox
from .problem import Problem
from .referee import Referee
from .runs import run_expmip, store_of

PATH = Path(__file__).with_name("references.json")
SHARES = 1e-1, 1e-2, 1e-3  # of the distance from the best known value to the typical one
SAMPLES, FEWEST_FEASIBLE = 200, 5


class Reference(NamedTuple):
    best: float
    typical: float

    @property
    def targets(self) -> list[float]:
        return [self.best + share * (self.typical - self.best) for share in SHARES]


def typical_value(problem: Problem, best: float) -> float:
    """The median of the feasible ones among some random points.

    If they are too few, or no worse than `best`, it lies above `best` by the median distance from
    `best` of all the values, feasible or not, that differ from it.
    """
    rng, values, feasible = np.random.default_rng(0), [], []
    for _ in range(SAMPLES):
        point = problem.random_point(rng)
        value, rows = problem.evaluate(point)
        values.append(value)
        if problem.is_feasible(point, value, rows):
            feasible.append(value)
    rounding = 1e-6 * max(1, abs(best))  # of a published optimum
    if len(feasible) >= FEWEST_FEASIBLE and np.median(feasible) > best + rounding:
        return float(np.median(feasible))
    distances = [abs(value - best) for value in values if rounding < abs(value - best) < math.inf]
    return best + float(np.median(distances))


def committed() -> dict[str, Reference]:
    entries = json.loads(PATH.read_text()) if PATH.exists() else {}
    return {name: Reference(**entry) for name, entry in entries.items()}


def least_stored(results: Path) -> dict[str, float]:
    """Each simulator's least value in any stored run, even one that a later run replaced."""
    least: dict[str, float] = {}
    for path in store_of(results, "simulators", "any").path.parent.glob("*.jsonl"):
        for record in map(json.loads, path.read_text().splitlines()):
            name = record["problem"].partition("/")[0]
            for _, value in record["trace"][-1:]:
                least[name] = min(value, least.get(name, math.inf))
    return least


def load(results: Path) -> dict[str, Reference]:
    references = committed()
    for name, value in least_stored(results).items():
        references[name] = references[name]._replace(best=min(value, references[name].best))
    return references


def long_runs(problem: Problem, seed: int, points: int) -> list[float]:
    """The best values of two unlike solvers, so that neither's habits set the targets."""
    own, other = Referee(problem, points), Referee(problem, points)
    if note := run_expmip(own, seed, {})["note"]:
        raise RuntimeError(f"{problem.name}: {note}")
    box, rng = CodedBox(other), np.random.default_rng(seed)
    with contextlib.suppress(Stop):
        while True:
            run_de(box, rng)
    return [value for referee in (own, other) for _, value in referee.trace()[-1:]]


def improve(problem: Problem, results: Path, seeds: Sequence[int], points: int) -> None:
    """Lowers the committed best value by stored results and by long runs."""
    old = committed().get(problem.name)
    best = problem.optimum
    if best is None:
        values = [old.best if old else math.inf, least_stored(results).get(problem.name, math.inf)]
        for seed in seeds if points else ():
            values += long_runs(problem, seed, points)
        best = min(values)
    new = Reference(best, old.typical if old else typical_value(problem, best))
    if not new.best < new.typical:
        raise RuntimeError(f"{problem.name} has no targets: {new}")
    lines = [
        f'  "{name}": ' + json.dumps({k: float(f"{v:.12g}") for k, v in entry._asdict().items()})
        for name, entry in sorted((committed() | {problem.name: new}).items())
    ]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
