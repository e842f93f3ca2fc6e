"""A digest of the points of some runs, to compare one processor with another.

The functions only add, multiply and compare, one float at a time, so they round alike everywhere.
"""

import hashlib
from itertools import pairwise

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import expmip

BOX = [(-4, 5)] * 6
HALF = [True, False] * 3
PLANES = LinearConstraint([[1, 2, -1, 0, 3, 1], [2, 0, 1, 1, -1, 0]], [2, -9], 2)


def valley(x):
    total = 0.0
    for a, b in pairwise(x):
        total = total + 100 * (b - a * a) * (b - a * a) + (1.3 - a) * (1.3 - a)
    return total


def wells(x):
    total = x[0] * x[1]
    for a in x:
        total = total + (a * a - 6.1) * (a * a - 6.1) + 0.7 * a
    return total


def slopes_of_wells(x):
    slopes = 4 * x * (x * x - 6.1) + 0.7
    slopes[:2] += x[1], x[0]
    return slopes


def patchy(x):
    return np.nan if x[0] + x[1] > 1 else wells(x)


RING = NonlinearConstraint(lambda x: [x[0] * x[0] + x[1] * x[1], x[2] * x[3]], [9, -np.inf], [9, 1])
RUNS = {
    "continuous": (wells, {}),
    "mixed": (valley, {"integrality": HALF, "maxfun": 4000}),
    "whole points only": (wells, {"integrality": HALF, "relax": False}),
    "no polish": (wells, {"integrality": HALF, "polish": False}),
    "failures": (patchy, {"integrality": HALF}),
    "linear": (valley, {"integrality": HALF, "constraints": PLANES}),
    "nonlinear": (wells, {"integrality": HALF, "constraints": RING}),
    "lists": (valley, {"discrete": {0: [-1, 0.2, 1.5, 4.7], 1: np.arange(9) / 4}}),
    "lipschitz": (wells, {"bounds": BOX[:2], "integrality": HALF[:2], "lipschitz": 400}),
    "abb": (wells, {"bounds": BOX[:4], "constraints": RING, "method": "abb"}),
    "gradient": (wells, {"bounds": BOX * 10, "integrality": 1, "jac": slopes_of_wells}),
    "costly": (wells, {"integrality": HALF, "costly": True, "maxfun": 60}),
}


def show(name, solver, fun, keywords):
    digest = hashlib.sha256()

    def recorded(x):
        if x.dtype == float:  # and not a trace
            digest.update(x.tobytes())
        return fun(x)

    result = solver(recorded, **{"bounds": BOX, "maxfun": 1500, **keywords})
    print(f"{name}: {result.nfev} {result.fun!r} {digest.hexdigest()[:16]}", flush=True)


if __name__ == "__main__":
    for biased in (False, True):
        show("direct", expmip.direct, wells, {"locally_biased": biased})
    for name, (fun, keywords) in RUNS.items():
        show(name, expmip.minimize, fun, keywords)
