"""Proofs of optimality on MINLPLib: expmip's ``method="abb"`` beside SCIP.

    python bench/proofs.py --data DIR

Both read the same .nl files and get the same gaps, time limit and one thread. The exit
code is 1 if a claim of expmip's contradicts a published optimum.
"""

import argparse
import importlib
import json
import math
import sys
import time
from pathlib import Path

from harness import (
    Store,
    add_solver_flags,
    keywords_of,
    label_of,
    load_expmip,
    may_reuse,
    print_table,
)

RELATIVE_GAP, ABSOLUTE_GAP = 1e-4, 1e-6
SMALL = 12  # variables
# Published optima have ten digits, and come from points that are feasible only to a tolerance.
PUBLISHED_ERROR = 1e-6


def run_scip(path, seconds, _):
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParams(
        {
            "limits/time": seconds,
            "limits/gap": RELATIVE_GAP,
            "limits/absgap": ABSOLUTE_GAP,
            "timing/clocktype": 1,  # CPU time, so that a busy machine costs SCIP nothing
            "lp/threads": 1,
        }
    )
    model.optimize()
    bound = model.getDualbound()
    return {
        "certified": model.getStatus() in ("optimal", "gaplimit"),
        "value": model.getPrimalbound() if model.getNSols() else None,
        "bound": math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound,
    }


def run_expmip(path, seconds, keywords):
    import expmip

    options = {"gap_rel": RELATIVE_GAP, "gap_abs": ABSOLUTE_GAP, **keywords.pop("options", {})}
    model = expmip.read_nl(path)
    result = expmip.solve(model, method="abb", maxtime=seconds, options=options, **keywords)
    return {
        "certified": bool(result.certified),
        "value": result.fun if result.success else None,
        "bound": result.dual_bound,
    }


SOLVERS = {"expmip": run_expmip, "scip": run_scip}


def is_optimal(record, model):
    if record["value"] is None:
        return False
    gap = max(ABSOLUTE_GAP, RELATIVE_GAP * abs(record["value"]))
    error = PUBLISHED_ERROR * max(1, abs(model["optimum"]))
    return abs(record["value"] - model["optimum"]) <= gap + error


def is_false(record, model):
    """Whether the bound passes the published optimum, or a certified value is not optimal."""
    sign = 1 if model["sense"] == "min" else -1
    optimum = model["optimum"]
    error = PUBLISHED_ERROR * max(1, abs(optimum))
    if sign * (record["bound"] - optimum) > error:
        return True
    return record["certified"] and not is_optimal(record, model)


def run(solver, path, args):
    if solver == "expmip":
        load_expmip()
    else:
        importlib.import_module("pyscipopt")
    start, cpu_start = time.perf_counter(), time.process_time()
    record = SOLVERS[solver](path, args.seconds, keywords_of(args.set))
    record["seconds"] = round(time.perf_counter() - start, 3)
    record["cpu_seconds"] = round(time.process_time() - cpu_start, 3)
    print(solver, path.stem, *(f"{key}={value}" for key, value in record.items()), flush=True)
    return {"problem": path.stem, "limit": args.seconds, **record}


def summary(solver, records, models):
    """A row of the table, and the names of the models with a false claim."""
    false = [name for name, record in records.items() if is_false(record, models[name])]
    proved = {name for name, record in records.items() if record["certified"]} - set(false)
    small = {name for name in records if models[name]["n"] <= SMALL}
    logs = [math.log1p(record["cpu_seconds"]) for record in records.values()]
    print(f"{solver} did not certify: {' '.join(sorted(records.keys() - proved)) or 'none'}")
    row = [
        solver,
        f"{len(proved)} of {len(records)}",
        f"{len(proved & small)} of {len(small)}",
        sum(is_optimal(record, models[name]) for name, record in records.items()),
        sum(record["value"] is not None for record in records.values()),
        f"{math.expm1(sum(logs) / len(logs)):.2f}",
        " ".join(false) or "none",
    ]
    return row, false


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help=".nl files and index.json")
    parser.add_argument("--models", nargs="+", help="only these models")
    parser.add_argument("--seconds", type=float, default=30, help="time limit for each model")
    add_solver_flags(parser, SOLVERS)
    args = parser.parse_args()

    models = json.loads((args.data / "index.json").read_text())
    summaries = {}
    for solver in args.solvers:
        label = label_of(solver, args.set)
        store = Store(args.results, "proofs", label)
        stored = store.load() if may_reuse(solver, args.reuse) else {}
        records = {}
        for name in args.models or models:
            if name not in stored or stored[name]["limit"] != args.seconds:
                stored[name] = run(solver, args.data / f"{name}.nl", args)
                store.add(stored[name])
            records[name] = stored[name]
        summaries[solver] = summary(label, records, models)
    header = ["Solver", "Certified", f"n <= {SMALL}", "Optima", "Feasible"]
    header += ["CPU s, shifted geometric mean", "False"]
    print_table(header, [row for row, _ in summaries.values()])
    return 1 if "expmip" in summaries and summaries["expmip"][1] else 0


if __name__ == "__main__":
    sys.exit(main())
