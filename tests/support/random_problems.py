"""Seeded problems that are small enough to enumerate, and a spy on objectives."""

import itertools

import numpy as np


class Spy:
    """Wraps a function and keeps each point at which it is called."""

    def __init__(self, fun):
        self.fun, self.calls = fun, []

    def __call__(self, x, *args):
        self.calls.append(x.copy())
        return self.fun(x, *args)

    @property
    def points(self):
        return np.array(self.calls)


class Waves:
    """A tilted sum of sines, with many local minima. It takes one point or rows of points."""

    def __init__(self, rng, n, frequency=1.0):
        self.rates = frequency * rng.normal(size=(n, 4))
        self.phases, self.heights = rng.uniform(0, 6, 4), rng.uniform(0.5, 1, 4)
        self.tilt = 0.1 * rng.normal(size=n)
        self.slopes = np.abs(self.rates) @ self.heights + np.abs(self.tilt)
        self.slope = np.linalg.norm(self.rates, axis=0) @ self.heights + np.linalg.norm(self.tilt)

    def __call__(self, x):
        return np.sin(x @ self.rates + self.phases) @ self.heights + x @ self.tilt


def integer_box(rng, n, widest=8):
    lower = rng.integers(-10, 10, n)
    return np.c_[lower, lower + rng.integers(1, widest + 1, n)]


def grid(axes):
    return np.array(list(itertools.product(*axes)), dtype=float)


def lattice(bounds):
    return grid(range(low, high + 1) for low, high in bounds)
