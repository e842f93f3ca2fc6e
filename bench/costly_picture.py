"""Draws the simulators' share of targets against evaluations, from what costly.py has stored."""

import argparse
from pathlib import Path

import harness
import numpy as np
from costly_suite import references, runs, scores
from costly_suite.peers import PEERS
from costly_suite.referee import POINTS
from matplotlib.figure import Figure

STYLES = {
    "expmip+costly=True": {"label": "expmip, costly=True", "color": "#0072b2", "linewidth": 2.6},
    "expmip": {"label": "expmip", "color": "#56b4e9"},
    "gp": {"label": "Optuna, Gaussian process", "color": "#d55e00", "linestyle": "--"},
    "tpe": {"label": "Optuna, TPE", "color": "#e69f00", "linestyle": "--"},
    "nomad": {"label": "NOMAD 4", "color": "#cc79a7", "linestyle": "-."},
    "dycors": {"label": "pySOT, DYCORS", "color": "#009e73", "linestyle": ":"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    harness.add_results_flag(parser)
    default = Path(__file__).parents[1] / "docs" / "img" / "costly.png"
    parser.add_argument("--output", type=Path, default=default)
    args = parser.parse_args()

    known, figure = references.load(args.results), Figure(figsize=(7.5, 4), layout="constrained")
    stored = {label: runs.store_of(args.results, "simulators", label).load() for label in STYLES}
    if not (common := sorted(set.intersection(*map(set, stored.values())))):
        raise SystemExit(f"no results to compare in {args.results}: run costly.py first")
    names, axes = [key.partition("/")[0] for key in common], figure.subplots()
    for label, records in stored.items():
        budgets = range(1 + (PEERS[label].points if label in PEERS else POINTS))
        pairs = zip(common, names, strict=True)
        curves = [scores.curve(records[key], known[name], budgets) for key, name in pairs]
        axes.plot(np.mean(curves, axis=0), **STYLES[label])
    axes.set(xlim=(0, POINTS), ylim=(0, 1), xlabel="evaluations", ylabel="share of targets reached")
    axes.set(title=f"{len(set(names))} design problems on real simulators")
    axes.grid(True, alpha=0.3)
    axes.legend(loc="upper left", frameon=False, ncols=2)
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
