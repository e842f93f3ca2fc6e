"""Times the tree's LPs in highspy, which starts from the last basis, and in SciPy's wrapper.

    python bench/lp_resolves.py --data DIR

Each model runs for a fixed number of nodes. Every fifth LP is also given to `linprog` and to
`milp`, with and without presolve, and the fastest of those four on each model counts.
"""

import argparse
import json
import statistics
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from harness import print_table
from scipy import optimize, sparse

import expmip
from expmip._abb import _step
from expmip._abb._relaxation._lp import Relaxation

SAMPLE = 5


def scipy_calls(lp):
    """Ways to solve a HighsLp in SciPy, with their arguments made beforehand."""
    entries = lp.a_matrix_
    layout = sparse.csc_array if "Col" in entries.format_.name else sparse.csr_array
    matrix = layout((entries.value_, entries.index_, entries.start_), (lp.num_row_, lp.num_col_))
    matrix, lo, hi = matrix.tocsr(), np.array(lp.row_lower_), np.array(lp.row_upper_)
    above, below = np.isfinite(hi) & (lo < hi), np.isfinite(lo) & (lo < hi)
    rows = sparse.vstack([matrix[above], -matrix[below]]), np.r_[hi[above], -lo[below]]
    rows += matrix[lo == hi], lo[lo == hi]
    cost, box = np.array(lp.col_cost_), np.c_[lp.col_lower_, lp.col_upper_]
    ranges = {"bounds": optimize.Bounds(*box.T), "constraints": (matrix.tocsc(), lo, hi)}
    for options in ({"presolve": True}, {"presolve": False}):
        yield partial(optimize.linprog, cost, *rows, box, method="highs-ds", options=options)
        yield partial(optimize.milp, cost, options=options, **ranges)


def measure(path, nodes):
    """Mean CPU seconds for an LP in highspy, its updates included, and in SciPy."""
    spent, count = Counter(), Counter()

    def timed(key, call):
        start = time.process_time()
        result = call()
        spent[key] += time.process_time() - start
        count[key] += 1
        return result

    def solve(lp, box, plain=Relaxation.solve):
        solution = timed("solve", partial(plain, lp, box))
        if count["solve"] % SAMPLE == 1:
            for way, call in enumerate(scipy_calls(lp._program._highs.getLp())):
                timed(way, call)
        return solution

    def move_to(lp, box, plain=Relaxation.move_to):
        timed("move", partial(plain, lp, box))

    with (
        mock.patch.multiple(Relaxation, solve=solve, move_to=move_to),
        mock.patch.object(_step, "DEFAULT_NODES", nodes),
    ):
        expmip.solve(expmip.read_nl(path), method="abb")
    if not count["solve"]:
        return None
    warm = (spent["solve"] + spent["move"]) / count["solve"]
    return warm, min(spent[way] / count[way] for way in range(4))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help=".nl files and index.json")
    parser.add_argument("--every", type=int, default=8, help="take every so many models")
    parser.add_argument("--nodes", type=int, default=60)
    args = parser.parse_args()

    names = list(json.loads((args.data / "index.json").read_text()))[:: args.every]
    times = {
        name: pair for name in names if (pair := measure(args.data / f"{name}.nl", args.nodes))
    }
    print_table(
        ["Model", "highspy, ms", "SciPy, ms", "Ratio"],
        [
            [name, *(f"{x:.2f}" for x in (1e3 * a, 1e3 * b, b / a))]
            for name, (a, b) in times.items()
        ],
    )
    ratio = statistics.geometric_mean(b / a for a, b in times.values())
    print(f"Warm starts are {ratio:.1f} times as fast (geometric mean).")


if __name__ == "__main__":
    main()
