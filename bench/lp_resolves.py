"""Times the tree's LPs in the core's simplex method and in HiGHS, each from its own last basis.

    python bench/lp_resolves.py --data DIR

Each model runs for a fixed number of nodes. Both times include the proof of the bound.
"""

import argparse
import json
import statistics
import time
from collections import Counter
from pathlib import Path
from unittest import mock

from harness import print_table

import expmip
from expmip._abb import _step, _tree


def measure(path, nodes):
    """Mean CPU seconds for an LP in the core, and in HiGHS."""
    spent = Counter()

    class Twice(_tree.Relaxation):
        def __init__(self, pool, cost, highs, check_clock):
            self.highs = highs
            super().__init__(pool, cost, highs, check_clock)

        def set_cost(self, cost):
            self.slopes = cost
            super().set_cost(cost)

        def solve(self, box, cutoff):
            start = time.process_time()
            self.highs(self.slopes, box)
            middle = time.process_time()
            bound = super().solve(box, cutoff)
            spent.update(highs=middle - start, core=time.process_time() - middle, count=1)
            return bound

    with (
        mock.patch.object(_tree, "Relaxation", Twice),
        mock.patch.object(_step, "DEFAULT_NODES", nodes),
    ):
        expmip.solve(expmip.read_nl(path), method="abb")
    return (spent["core"] / spent["count"], spent["highs"] / spent["count"]) if spent else None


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
        ["Model", "Core, ms", "HiGHS, ms", "Ratio"],
        [
            [name, *(f"{x:.2f}" for x in (1e3 * a, 1e3 * b, b / a))]
            for name, (a, b) in times.items()
        ],
    )
    ratio = statistics.geometric_mean(b / a for a, b in times.values())
    print(f"The core is {ratio:.1f} times as fast (geometric mean).")


if __name__ == "__main__":
    main()
