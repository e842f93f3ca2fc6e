"""Looks for false claims: small random problems, against enumeration or dense sampling.

    python bench/claims.py --jobs 2
    python bench/claims.py --only 1234 > case.py

Every witness is confirmed in mpmath. The exit code is 1 after a false claim, a crash or an overrun.
"""

import argparse
import faulthandler
import multiprocessing
import re
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

from claim_checks.generator import generate
from claim_checks.problem import Problem
from claim_checks.referee import INFEASIBLE, Fault, judge
from harness import load_expmip

GRACE = 3.0  # CPU seconds past maxtime that make an overrun
PATIENCE = 60.0  # seconds after which a run is taken to hang
COLUMNS = ("problems", "success", "bounded", "witnessed", "certified", "infeasible", "refused")


class Outcome(NamedTuple):
    claims: set[str]  # among COLUMNS
    faults: list[Fault]
    refusal: str = ""
    seconds: float = 0.0


def _raised(error: Exception) -> Outcome:
    """A refusal is a TypeError or ValueError that expmip raises on purpose. All else is a crash."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    text = f"{type(error).__name__}: {error}"
    is_deliberate = "expmip" in frame.filename and (frame.line or "").startswith("raise ")
    if isinstance(error, TypeError | ValueError) and is_deliberate:
        return Outcome({"refused"}, [], text)
    return Outcome(set(), [Fault("crash", f"{text} ({frame.filename}:{frame.lineno})")])


def run(problem: Problem) -> Outcome:
    """Solve the problem by the very program that --only prints, and judge the result."""
    load_expmip()
    names: dict[str, Any] = {}
    evaluated: list[Any] = []
    try:
        with warnings.catch_warnings(action="ignore"):
            exec(problem.setup(), names)
            if not (problem.as_model or problem.known or problem.keywords.get("method") == "abb"):
                fun = names["fun"]
                names["fun"] = lambda x: evaluated.append(x.copy()) or fun(x)
            started = time.process_time()
            result = eval(problem.call(), names)
    except Exception as error:
        return _raised(error)
    seconds = time.process_time() - started
    faults, witnessed = judge(problem, result, evaluated)
    if seconds > problem.keywords["maxtime"] + GRACE:
        faults.append(Fault("overrun", f"{seconds:.1f} s of CPU time"))
    claims = {
        "success": result.success,
        "bounded": abs(result.dual_bound) < float("inf"),
        "witnessed": witnessed,
        "certified": result.certified,
        "infeasible": result.status == INFEASIBLE,
    }
    return Outcome({name for name, is_made in claims.items() if is_made}, faults, "", seconds)


def run_seed(seed: int) -> Outcome:
    return run(generate(seed))


def _serve(pipe: Connection, task: Callable[[int], Outcome], patience: float) -> None:
    faulthandler.enable()
    while (seed := pipe.recv()) is not None:
        # Its thread needs no GIL, so it ends a hang in compiled code too, and shows where that was.
        faulthandler.dump_traceback_later(patience, exit=True)
        try:
            outcome = task(seed)
        except Exception:
            outcome = Outcome(set(), [Fault("error in the benchmark", traceback.format_exc())])
        faulthandler.cancel_dump_traceback_later()
        pipe.send(outcome)


def outcomes(
    seeds: Iterable[int],
    jobs: int = 1,
    task: Callable[[int], Outcome] = run_seed,
    patience: float = PATIENCE,
) -> Iterator[tuple[int, Outcome]]:
    """Each seed's outcome, from worker processes that are replaced if they die or hang."""
    context, waiting = multiprocessing.get_context("spawn"), deque(seeds)
    busy: dict[Any, tuple[Any, int]] = {}

    def assign(pipe: Any, worker: Any) -> None:
        seed = waiting.popleft() if waiting else None
        pipe.send(seed)
        if seed is None:
            worker.join()
            pipe.close()
        else:
            busy[pipe] = worker, seed

    while waiting or busy:
        while waiting and len(busy) < jobs:
            pipe, far_end = context.Pipe()
            worker = context.Process(target=_serve, args=(far_end, task, patience), daemon=True)
            worker.start()
            far_end.close()
            assign(pipe, worker)
        for pipe in wait(list(busy)):
            worker, seed = busy.pop(pipe)
            try:
                outcome = pipe.recv()
            except (EOFError, ConnectionError):
                worker.join()
                pipe.close()
                kind = "hang" if worker.exitcode == 1 else "crash"
                outcome = Outcome(set(), [Fault(kind, f"exit code {worker.exitcode}")])
            else:
                assign(pipe, worker)
            yield seed, outcome


def print_coverage(results: dict[int, Outcome]) -> None:
    tables: dict[str, dict[str, Counter]] = defaultdict(lambda: defaultdict(Counter))
    for seed, outcome in results.items():
        problem = generate(seed)
        marks = ["problems", *outcome.claims, *["faults"] * bool(outcome.faults)]
        groups = {
            "Operator": problem.operators,
            "Feature": problem.features,
            "Family": [problem.family, "total"],
        }
        for title, labels in groups.items():
            for label in labels:
                tables[title][label].update(marks)
    columns = (*COLUMNS, "faults")
    for title, table in tables.items():
        print(f"\n{title:30}" + "".join(f"{column:>11}" for column in columns))
        for label in sorted(table, key=lambda label: (label == "total", label)):
            print(f"{label:30}" + "".join(f"{table[label][column]:11}" for column in columns))


def print_summary(results: dict[int, Outcome]) -> None:
    seeds_of = defaultdict(list)
    for seed, outcome in sorted(results.items()):
        for kind in {fault.kind for fault in outcome.faults}:
            seeds_of[kind].append(seed)
        if outcome.refusal:
            reason = re.sub(r"\[.*?\]|-?\d[\d.e+-]*", "#", outcome.refusal).split(". ")[0]
            seeds_of[f"(refused) {reason[:140]}"].append(seed)
    print()
    for kind, seeds in sorted(seeds_of.items()):
        print(f"{kind}: {len(seeds)}, seeds {' '.join(map(str, seeds[:20]))}")
    faulty = sum(bool(outcome.faults) for outcome in results.values())
    seconds = sum(outcome.seconds for outcome in results.values())
    print(f"{faulty} of {len(results)} problems had a fault. Solving took {seconds:.0f} CPU s.")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=5000, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--only", type=int, metavar="SEED", help="print one as Python, and run it")
    flags = parser.parse_args(arguments)
    if flags.count < 1 or flags.jobs < 1:
        parser.error("--count and --jobs must be at least 1")
    seeds = range(flags.first, flags.first + flags.count)
    if flags.only is not None:
        seeds = range(flags.only, flags.only + 1)
        print(generate(flags.only).snippet(), flush=True)
    results = {}
    for seed, outcome in outcomes(seeds, flags.jobs):
        results[seed] = outcome
        for kind, detail in outcome.faults:
            problem = generate(seed)
            where = f"seed {seed} ({problem.family}, {problem.keywords['method']})"
            print(f"# {where}: {kind}: {detail}".replace("\n", "\n# "), flush=True)
    if flags.only is None:
        print_coverage(results)
        print_summary(results)
    else:
        print(f"# claims: {', '.join(sorted(outcome.claims)) or 'none'}. {outcome.refusal}")
    return int(any(outcome.faults for outcome in results.values()))


if __name__ == "__main__":
    sys.exit(main())
