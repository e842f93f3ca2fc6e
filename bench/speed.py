"""Time and memory for each evaluation of a cheap compiled objective, beside NLopt and SciPy."""

import argparse
import math
import multiprocessing
import resource
import signal
import statistics
import sys
import time
from multiprocessing.connection import Connection
from typing import NamedTuple

import speed_solvers
from harness import print_table, verdict
from speed_solvers import DIRECT, DIRECT_UNBIASED, PEERS, Solver

SPEED_TARGETS = {10**4: 7, 10**5: 17, 10**6: 60}  # times faster than the fastest peer
REPEAT_SECONDS = 1.0  # a short run is repeated for this long, and the fastest counts
ROUNDS = 5
RSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Cost(NamedTuple):
    nanoseconds: float  # of CPU time for each evaluation
    memory: float  # bytes of peak resident memory for each evaluation
    evaluations: int  # counted by the objective
    capped: bool = False  # the time is only a lower bound


def peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT


def measure_here(solver: Solver, n: int, budget: int, cap: float, pipe: Connection) -> None:
    solver(n, 500)  # loads whatever is loaded lazily
    calls, baseline = speed_solvers.call_counter(), peak_memory()
    times: list[float] = []
    while sum(times) < REPEAT_SECONDS and len(times) < 20:
        calls.value = 0
        signal.setitimer(signal.ITIMER_PROF, cap)  # ends the process after that much CPU time
        start = time.thread_time()  # the process clock turns coarse while that timer runs
        solver(n, budget)
        times.append(time.thread_time() - start)
        if len(times) == 1:
            memory = peak_memory() - baseline
    signal.setitimer(signal.ITIMER_PROF, 0)
    pipe.send(Cost(1e9 * min(times) / calls.value, memory / calls.value, calls.value))


def measure(solver: Solver, n: int, budget: int, cap: float = 0) -> Cost:
    """Runs in a child process. One cut off at `cap` seconds counts as if it had just finished."""
    speed_solvers.library()
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(
        target=measure_here, args=(solver, n, budget, cap, sender)
    )
    child.start()
    child.join()
    if child.exitcode == -signal.SIGPROF:
        return Cost(1e9 * cap / budget, math.nan, budget, capped=True)
    if child.exitcode:
        raise RuntimeError(f"{solver} ended with code {child.exitcode} at n = {n}")
    return receiver.recv()


def best_by_turns(*runs: tuple[Solver, int, int]) -> list[Cost]:
    """The machine's speed drifts, so runs that are to be compared take turns."""
    rounds = [[measure(*run) for run in runs] for _ in range(ROUNDS)]
    return [min(costs) for costs in zip(*rounds, strict=True)]


def cell(cost: Cost, budget: int) -> str:
    text = f"{'>' if cost.capped else ''}{cost.nanoseconds:,.0f}"
    if abs(cost.evaluations - budget) > 0.05 * budget:
        text += f" ({cost.evaluations:,} made)"
    return text


def measure_peers(order: list[str], n: int, budget: int, cap: float) -> dict[str, Cost]:
    """Once a peer has been timed, the rest need only run until they have lost to it."""
    costs = {}
    for name in order:
        costs[name] = measure(PEERS[name], n, budget, cap)
        cap = min(cap, max(2 * REPEAT_SECONDS, 1e-9 * costs[name].nanoseconds * budget))
    return costs


def against_peers(args: argparse.Namespace) -> None:
    """direct beside the fastest peer."""
    rows, summary = [], []
    for budget in args.budgets:
        ratios = []
        for n in args.dimensions:
            trial = {name: measure(peer, n, budget // 10, 1) for name, peer in PEERS.items()}
            peers = measure_peers(sorted(trial, key=trial.get), n, budget, args.cap)
            leader = min(peers, key=peers.get)
            runs = [(solver, n, budget) for solver in (DIRECT, DIRECT_UNBIASED, PEERS[leader])]
            if budget < 10**6:
                *ours, again = best_by_turns(*runs)
                peers[leader] = min(peers[leader], again)
            else:  # a peer is too slow to repeat
                ours = [measure(*run) for run in runs[:2]]
            fastest = peers[leader].nanoseconds
            ratios.append([fastest / cost.nanoseconds for cost in ours])
            costs = [*ours, *(peers[name] for name in PEERS)]
            rows.append([f"{budget:,}", n, *(cell(cost, budget) for cost in costs)])
        ratio, unbiased = map(statistics.geometric_mean, zip(*ratios, strict=True))
        target = SPEED_TARGETS[budget]
        outcome = f"{target}×, {verdict(ratio >= target)}"
        summary.append([f"{budget:,}", f"{ratio:.1f}×", outcome, f"{unbiased:.1f}×"])
    print("Nanoseconds for each evaluation:\n")
    print_table(["evaluations", "n", "direct", "direct unbiased", *PEERS], rows)
    print("\nTimes faster than the fastest peer, as a geometric mean over n:\n")
    print_table(["evaluations", "direct", "target", "direct unbiased"], summary)


def memory(args: argparse.Namespace) -> None:
    """Bytes that direct holds for each of 1e6 evaluations."""
    rows = []
    for n in args.dimensions:
        held = [measure(solver, n, 10**6).memory for solver in (DIRECT, DIRECT_UNBIASED)]
        limit = 10 * n + 80
        rows.append([n, *map(round, held), f"{limit}, {verdict(max(held) <= limit)}"])
    print_table(["n", "direct, bytes", "direct unbiased, bytes", "target"], rows)


def scaling(args: argparse.Namespace) -> None:
    """direct at 1e7 evaluations beside 1e5, with n = 10."""
    short, long = best_by_turns((DIRECT, 10, 10**5), (DIRECT, 10, 10**7))
    ratio = long.nanoseconds / short.nanoseconds
    row = [cell(short, 10**5), cell(long, 10**7), f"{ratio:.2f}×", f"2×, {verdict(ratio <= 2)}"]
    print_table(["ns at 1e5", "ns at 1e7", "ratio", "target"], [row])


def minimize(args: argparse.Namespace) -> None:
    """minimize, with 5 integers among 10 variables, beside direct at 1e6 evaluations."""
    base, ours = best_by_turns((DIRECT, 10, 10**6), (speed_solvers.run_minimize, 10, 10**6))
    slower, larger = ours.nanoseconds / base.nanoseconds, ours.memory / base.memory
    print_table(
        ["each evaluation", "direct", "minimize", "ratio", "target"],
        [
            [
                "ns",
                cell(base, 10**6),
                cell(ours, 10**6),
                f"{slower:.2f}×",
                f"4×, {verdict(slower <= 4)}",
            ],
            [
                "bytes",
                round(base.memory),
                round(ours.memory),
                f"{larger:.2f}×",
                f"3×, {verdict(larger <= 3)}",
            ],
        ],
    )


FIGURES = {"peers": against_peers, "memory": memory, "scaling": scaling, "minimize": minimize}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", nargs="?", choices=list(FIGURES), help="default: all")
    parser.add_argument("--dimensions", nargs="+", type=int, default=[4, 10, 30])
    budgets = list(SPEED_TARGETS)
    parser.add_argument("--budgets", nargs="+", type=int, choices=budgets, default=budgets)
    parser.add_argument("--cap", type=float, default=30, help="most seconds for one run of a peer")
    args = parser.parse_args()
    for name in [args.figure] if args.figure else FIGURES:
        print(f"## {FIGURES[name].__doc__}\n", flush=True)
        FIGURES[name](args)
        print()


if __name__ == "__main__":
    main()
