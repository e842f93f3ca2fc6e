"""Seeded random .nl models with jumps, and their values by plain Python, apart from any tape.

`python tests/support/jump_problems.py 0 1000` checks the claims made about those with these seeds.
"""

import itertools
import math
import operator
import random
import sys
from collections import Counter
from decimal import ROUND_DOWN, Decimal
from fractions import Fraction
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.special import expit

import expmip
from expmip._abb import _step
from expmip._formulas._tracer import TraceError
from expmip._models._model import parse_nl


def _truncated(x, decimals):
    if x.is_integer():
        return x
    return float(Decimal(repr(x)).quantize(Decimal(10) ** -int(decimals), ROUND_DOWN))


def _remainder(a, b):
    """C's fmod, but for the rounding of its product."""
    return a - b * int(Fraction(a) / Fraction(b))


# By AMPL's operator numbers. An expression is a number, a name such as "v0", or (number, operands).
VALUES = {
    0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 4: _remainder,
    5: math.pow, 13: math.floor, 14: math.ceil, 15: abs, 16: operator.neg, 22: operator.lt,
    23: operator.le, 24: operator.eq, 28: operator.ge, 29: operator.gt, 30: operator.ne,
    34: operator.not_, 39: math.sqrt, 41: math.sin, 42: math.log10, 43: math.log, 44: math.exp,
    47: math.atanh, 51: math.asin, 55: lambda a, b: math.trunc(a / b),
    57: lambda x, decimals: round(x, int(decimals)), 58: _truncated,
    73: lambda a, b: bool(a) == bool(b), 79: lambda x: float(expit(x)),
    80: lambda x, p: math.pow(abs(x), p) * (-1 if x < 0 else 1),
}  # fmt: skip
_NUMBERS = [0, 1, 1, 2, 3, -1, -2, 0.5, 0.1, 0.3, 1 / 3, 1 / 12, 1.5, 10]
_FACTORS = [2, 3, 0.5, 0.1, 0.3, 1 / 3, 10, -1, -0.7]


def value(expression, x):
    """NaN where the expression is undefined."""
    try:
        return _value(expression, x)
    except (ArithmeticError, ValueError):
        return math.nan


def _value(expression, x):
    if not isinstance(expression, tuple):
        return float(x[int(expression[1:])] if isinstance(expression, str) else expression)
    code, first, *rest = expression
    first = _value(first, x)
    if code == 35:
        return _value(rest[0] if first else rest[1], x)
    if code in (20, 21):
        return float(bool(first if bool(first) == (code == 20) else _value(rest[0], x)))
    return float(VALUES[code](first, *(_value(operand, x) for operand in rest)))


# What stands for each operator in a function that can be traced. Its values may differ.
_NUMPY = {
    **{code: VALUES[code] for code in (1, 2, 3, 15, 16, 22, 23, 24, 28, 29, 30)},
    0: lambda a, b: np.dot([a, b], [1, 1]), 4: lambda a, b: a - b * np.floor(a / b), 5: np.power,
    13: np.floor, 14: np.ceil, 20: np.logical_or, 21: operator.and_, 34: operator.invert,
    35: lambda c, a, b: np.where(c, a, b) * 1.0, 39: np.sqrt, 41: np.sin, 42: np.log10, 43: np.log,
    47: np.arctanh, 51: np.arcsin, 55: lambda a, b: np.ceil(a / b), 73: operator.xor,
    57: lambda a, _: np.floor(a + 0.5), 58: lambda a, _: np.ceil(10 * a) / 10,
    79: lambda a: 1 / (1 + np.exp(-a)), 80: lambda a, p: np.abs(a) ** p,
}  # fmt: skip


def by_numpy(expression, x):
    if not isinstance(expression, tuple):
        return x[int(expression[1:])] if isinstance(expression, str) else np.float64(expression)
    with np.errstate(all="ignore"):
        return _NUMPY[expression[0]](*(by_numpy(operand, x) for operand in expression[1:]))


def records(expression):
    if not isinstance(expression, tuple):
        return expression if isinstance(expression, str) else f"n{float(expression)!r}"
    return "\n".join([f"o{expression[0]}", *map(records, expression[1:])])


def model_of(objective, bounds, integers=0, rows=()):
    """The integers come last. A row is (expression, upper bound)."""
    n = len(bounds)
    text = f"g3 1 1 0\n{n} {len(rows)} 1 0 0\n{len(rows)} 1\n0 0\n{n} {n} {n}\n0 0 0 1\n"
    text += f"0 0 {integers} 0 0\n0 0\n0 0\n0 0 0 0 0\nO0 0\n{records(objective)}\n"
    text += "".join(f"C{i}\n{records(row)}\n" for i, (row, _) in enumerate(rows))
    text += "r\n" + "".join(f"1 {limit!r}\n" for _, limit in rows)
    text += "b\n" + "".join(f"0 {lo!r} {hi!r}\n" for lo, hi in bounds)
    return parse_nl(text.encode(), Path("jumps.nl"))


class JumpProblem:
    """Its jumps often coincide with each other, with a bound, or with the edge of a domain."""

    def __init__(self, seed):
        rng = self._rng = random.Random(seed)
        self.n = rng.randint(1, 3)
        self.integers = rng.randint(0, self.n)
        lows = [rng.choice([-6, -3, -1, 0, 0, 0, 1, 3]) for _ in range(self.n)]
        self.bounds = [(low, low + rng.choice([1, 2, 3, 6, 12])) for low in lows]
        self._shared = []
        self.objective = self._smooth(2)
        for _ in range(rng.randint(1, 3)):
            self.objective = (0, self.objective, (2, rng.choice(_FACTORS), self._jump(2)))
        self.rows = []
        for _ in range(rng.choice([0, 0, 1, 2])):
            row = (0, self._jump(1), self._smooth(1))
            level = value(row, [rng.randint(*side) for side in self.bounds])
            self.rows += [(row, level + rng.choice([0, 0.25]))] * math.isfinite(level)

    def _smooth(self, depth):
        rng, x = self._rng, f"v{self._rng.randrange(self.n)}"
        if not depth or rng.random() < 0.3:
            return rng.choice([x, x, (2, rng.choice(_FACTORS), x), (3, x, rng.choice([3, 10, 12]))])
        u, kind = self._smooth(depth - 1), rng.random()
        if kind < 0.6:
            return (rng.choice([0, 0, 1, 2]), u, rng.choice([self._smooth(0), *_NUMBERS[:6:2]]))
        return rng.choice([(5, u, 2), (15, u), (41, u), (79, u), (80, u, rng.choice([0.5, 2]))])

    def _partial(self, u):
        forms = [(39, u), (42, u), (43, u), (3, 1, u), (2, u, (43, u)), (51, u), (47, u)]
        return self._rng.choice([*forms, (80, u, -1)])

    def _argument(self, depth):
        rng = self._rng
        if self._shared and rng.random() < 0.4:
            return rng.choice(self._shared)
        u = self._jump(depth - 1) if depth > 0 and rng.random() < 0.2 else self._smooth(depth)
        self._shared.append(self._partial(u) if rng.random() < 0.1 else u)
        return self._shared[-1]

    def _condition(self, depth):
        rng = self._rng
        if depth > 0 and rng.random() < 0.3:
            first, second = self._condition(depth - 1), self._condition(depth - 1)
            return rng.choice(
                [(20, first, second), (21, first, second), (73, first, second), (34, first)]
            )
        other = rng.choice([*_NUMBERS, 0, 0, 0, self._smooth(0)])
        return (rng.choice([22, 23, 24, 28, 29, 30]), self._argument(depth), other)

    def _jump(self, depth):
        rng, depth = self._rng, max(depth, 0)
        u, kind = self._argument(depth), rng.random()
        if kind < 0.3:
            return (rng.choice([13, 14]), u)
        if kind < 0.42:
            return (rng.choice([4, 55]), u, rng.choice([2, 3, -2, 0.5, 0.3, self._smooth(0)]))
        if kind < 0.52:
            return (rng.choice([57, 58]), u, rng.choice([0, 0, 1]))
        if kind < 0.7:
            branches = [self._partial(u), rng.choice([0, 3, -2, self._partial((16, u))])]
            return (35, (rng.choice([28, 29, 30]), u, rng.choice([0, 0, 0.5])), *branches)
        branches = [
            rng.choice([*_NUMBERS[:5], self._argument(depth - 1 if depth else 0)]) for _ in "ab"
        ]
        return (35, self._condition(depth), *branches)

    def _points(self, count):
        """Every whole point, with reals on a grid of likely edges and on the floats beside them."""
        rng, axes = self._rng, []
        for j, (lo, hi) in enumerate(self.bounds):
            axis = [*range(lo, hi + 1)]
            if j < self.n - self.integers:
                axis += [k / 60 for k in range(60 * lo, 60 * hi) if k % 6 == 0 or k % 5 == 0]
                axis += [math.nextafter(a, end) for a in axis for end in (lo, hi) if a]
                axis += [a for a in (-1e-9, 1e-9) if lo < a < hi]
                axis += [rng.uniform(lo, hi) for _ in range(30)]
            axes.append(axis)
        yield from itertools.product(*(range(lo, hi + 1) for lo, hi in self.bounds))
        if math.prod(map(len, axes)) <= count:
            yield from itertools.product(*axes)
        else:
            yield from ([*map(rng.choice, axes)] for _ in range(count))

    def check(self, nodes=300, points=3000):
        """Asserts what the result claims, and returns it."""
        model = model_of(self.objective, self.bounds, self.integers, self.rows)
        with mock.patch.object(_step, "DEFAULT_NODES", nodes):
            result = expmip.solve(model, method="abb", maxfun=1000)
        for x in self._points(points):
            if all(value(row, x) <= limit for row, limit in self.rows):
                _assert_bounded(result, x, value(self.objective, x))
        x = result.x.tolist()
        may_overflow = any(0 < abs(a) < 1e-150 for a in x)  # which for Python is an error
        if result.success and math.isfinite(result.fun) and not may_overflow:
            assert math.isclose(value(self.objective, x), result.fun, abs_tol=1e-9), x
            assert all(value(row, x) <= limit + 2e-6 for row, limit in self.rows), x
        return result

    def check_traced(self, nodes=300, points=1000):
        """The same for a NumPy function like the objective. None if that is refused."""

        def fun(x):
            return by_numpy(self.objective, x)

        integrality = np.arange(self.n) >= self.n - self.integers
        with mock.patch.object(_step, "DEFAULT_NODES", nodes):
            try:
                result = expmip.minimize(fun, self.bounds, integrality=integrality, method="abb")
            except TraceError:
                return None
        for x in self._points(points):
            _assert_bounded(result, x, fun(np.array(x, float)))
        return result


def _assert_bounded(result, x, f):
    is_above = result.dual_bound <= f + 1e-9 * (1 + abs(f)) if math.isfinite(f) else True
    assert is_above, f"f({x}) = {f} is below the bound {result.dual_bound}"


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            outcomes[f"model, status {JumpProblem(seed).check().status}"] += 1
            traced = JumpProblem(seed).check_traced()
            outcomes[f"traced, status {traced.status}" if traced else "traced, refused"] += 1
        except AssertionError as fault:
            outcomes["faults"] += 1
            print(f"seed {seed}: {fault}", flush=True)
    print(dict(sorted(outcomes.items())))
    sys.exit(outcomes["faults"] > 0)
