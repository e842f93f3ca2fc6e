"""MINLPLib models as black boxes: how many are solved within 10,000 points and 30 s."""

import argparse
import json
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import harness
from harness import Keywords, Record, Stop, Store
from minlplib_peers import PEERS, run_peer
from minlplib_problem import GAP_TOLERANCE, MODES, BlackBox, Disguise, Judge

SUITE = "minlplib"
POINTS, SECONDS = 10_000, 30.0
EARLY = 2_500  # points within which a solve counts as early
GRACE_SECONDS = 1.0  # to return a result once maxtime has passed


def run_expmip(box: BlackBox, seconds: float, keywords: Keywords) -> Record:
    """Credits expmip with the point that it returns, unless the harness ends the run."""
    keywords = {"maxfun": box.budget, "maxtime": seconds, **keywords}
    harness.load_expmip()
    start, gap, note = time.process_time(), math.inf, ""
    try:
        result = harness.minimize(
            box.objective,
            box.bounds,
            integrality=box.integrality,
            constraints=box.constraints,
            **keywords,
        )
    except Stop:
        if box.tally.solved_at == box.tally.points:
            gap = box.tally.gap
        else:
            note = "passed maxfun"
    except Exception as error:  # a failure on one model, not of the benchmark
        note = repr(error)
    else:
        gap = box.gap_at(result.x)
        if result.nfev != box.tally.points:
            note = f"reports nfev = {result.nfev}"
        elif result.success and gap == math.inf:
            note = "claims success at an infeasible point"
    cpu = time.process_time() - start
    if cpu > seconds + GRACE_SECONDS:
        gap, note = math.inf, "passed maxtime"
    return {"gap": gap, "cpu": cpu, "note": note}


def run_model(
    solver: str, name: str, entry: Record, settings: Sequence[str], args: argparse.Namespace
) -> Record:
    judge = Judge(args.data / f"{name}.nl", entry)
    disguise = Disguise(judge, name, args.disguise)
    box = BlackBox(judge, disguise, args.points, args.first or solver in PEERS, args.mode)
    if solver in PEERS:
        cpu, crashes = run_peer(PEERS[solver], box, args.seconds)
        run = {"gap": box.tally.gap, "cpu": cpu, "note": f"{crashes} crashes" if crashes else ""}
    else:
        keywords = {"relax": False} if args.mode == "whole" else {}
        run = run_expmip(box, args.seconds, keywords | harness.keywords_of(settings))
    solved = run["gap"] <= GAP_TOLERANCE
    return {
        "problem": name,
        "solved": solved,
        "solved_at": (box.tally.solved_at or box.tally.points) if solved else None,
        "feasible": run["gap"] < math.inf,
        "points": box.tally.points,
        "gap": float(f"{run['gap']:.3g}"),
        "cpu": round(run["cpu"], 2),
        "note": run["note"],
    }


def run_suite(
    solver: str, settings: Sequence[str], args: argparse.Namespace, reuse: bool
) -> Iterator[Record]:
    """A record for each model that `args` selects, as it finishes."""
    index = json.loads((args.data / "index.json").read_text())
    if unknown := set(args.models or ()) - set(index):
        raise SystemExit(f"no such model: {', '.join(sorted(unknown))}")
    suite = SUITE
    if (args.points, args.seconds) != (POINTS, SECONDS):
        suite += f"-{args.points}points-{args.seconds:g}s"
    if args.mode != "exact" and not (args.mode == "whole" and solver in PEERS):
        suite += f"-{args.mode}"
    if args.disguise is not None:
        suite += f"-disguise{args.disguise}"
    if args.first and solver not in PEERS:
        suite += "-first"
    store = Store(args.results, suite, harness.label_of(solver, settings))
    stored = store.load() if reuse else {}
    for name in (args.models or list(index))[:: args.every]:
        if name not in stored:
            stored[name] = run_model(solver, name, index[name], settings, args)
            store.add(stored[name])
        yield stored[name]


def describe(record: Record) -> str:
    state = "feasible" if record["feasible"] else "INFEASIBLE"
    if record["solved"]:
        state = f"solved at {record['solved_at']}"
    return (
        f"{record['problem']:24}{state:16} gap {record['gap']:<8.2g} {record['points']:5} points "
        f"{record['cpu']:5.1f} s  {record['note']}"
    ).rstrip()


SUMMARY_HEADER = ["solved", f"within {EARLY:,}", "feasible"]


def summary(records: Sequence[Record]) -> list[int]:
    solved = [record["solved_at"] for record in records if record["solved"]]
    feasible = sum(record["feasible"] for record in records)
    return [len(solved), sum(points <= EARLY for points in solved), feasible]


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, help="the .nl files and index.json")
    parser.add_argument("--models", nargs="+", metavar="NAME")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="take every K-th model")
    parser.add_argument(
        "--disguise", type=int, metavar="SEED", help="shuffle, mirror and shift the variables"
    )
    parser.add_argument(
        "--mode", choices=list(MODES), default="exact", help="how rough the outputs are"
    )
    parser.add_argument("--points", type=int, default=POINTS, help="distinct points for a model")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="time for a model")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_solver_flags(parser, ["expmip", *PEERS])
    add_problem_flags(parser)
    parser.add_argument("--first", action="store_true", help="end expmip at its first solution")
    args = parser.parse_args()

    rows = []
    for solver in args.solvers:
        records = []
        for record in run_suite(solver, args.set, args, harness.may_reuse(solver, args.reuse)):
            print(f"{solver:7}{describe(record)}", flush=True)
            records.append(record)
        cpu = round(sum(record["cpu"] for record in records))
        rows.append([harness.label_of(solver, args.set), len(records), *summary(records), cpu])
    print()
    harness.print_table(["solver", "models", *SUMMARY_HEADER, "CPU s"], rows)


if __name__ == "__main__":
    main()
