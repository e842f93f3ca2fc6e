"""The time that `costly=True` takes for each evaluation, with 10 variables and 5 constraints."""

import argparse
import itertools
import time

import harness
import numpy as np
from scipy.optimize import NonlinearConstraint

VARIABLES, INTEGERS, CONSTRAINTS = 10, 5, 5
STRETCHES = 0, 100, 500, 1000, 3000  # the evaluations at their ends


def milliseconds(seed: int) -> list[float]:
    """In each stretch of a run on a rippled bowl, under rippled constraints that all cut it."""
    rng, clock = np.random.default_rng(seed), []
    waves = rng.normal(size=(1 + CONSTRAINTS, VARIABLES)) / 2
    centre = rng.uniform(-3, 3, VARIABLES)

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        clock.append(time.process_time())
        phases = waves @ (x - centre)
        outputs = np.sin(phases) + phases + np.square(x - centre).sum() / 20
        return outputs[0], outputs[1:] + 1

    harness.minimize(
        fun,
        [(-5, 5)] * VARIABLES,
        integrality=np.arange(VARIABLES) < INTEGERS,
        constraints=NonlinearConstraint(None, -np.inf, np.zeros(CONSTRAINTS)),
        costly=True,
        maxfun=STRETCHES[-1] + 1,
    )
    return [1e3 * (clock[b] - clock[a]) / (b - a) for a, b in itertools.pairwise(STRETCHES)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    rows = [
        [seed, *(f"{ms:.1f}" for ms in milliseconds(seed))] for seed in parser.parse_args().seeds
    ]
    harness.print_table(["seed", *(f"ms, up to {end:,}" for end in STRETCHES[1:])], rows)


if __name__ == "__main__":
    main()
