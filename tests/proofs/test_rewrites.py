"""Perspectives, products of exponentials and shifted products: they lose no point, and gain."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

pytest.importorskip("mpmath")

from audit import Unsound, audited, extended
from slow_cases import seeds

import expmip
from expmip._abb import _step

pytestmark = pytest.mark.core

CURVES = [
    *(np.exp, np.log, np.log1p, np.sqrt, np.abs, np.cosh, np.sin),
    *(lambda u, p=p: u**p for p in (1.5, 2.0, 3.0, 4.0, -0.5, -1.0)),
]


def prove(fun, bounds, nodes, **keywords):
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(_step, "DEFAULT_NODES", nodes)
        return expmip.minimize(fun, bounds, method="abb", **keywords)


def perspective(rng, curve):
    """Or nearly one: the factor may differ from the divisor, or be negative."""
    (a, b, c), sign = rng.normal(size=3), rng.choice([-1, 1])
    least, factor, shift = rng.choice([1e-3, 0.5]), *rng.choice([(1, 0), (-2, 0), (1, 0.25)])

    def fun(x):
        t = least + 0.9 * x[2]
        inner = sign * curve(abs(a) + 0.1 * least * (x[0] / t + b * x[1] / t))
        return (factor * t + shift) * (inner + c * x[1] / t) + 0.01 * x[0]

    return fun


def shifted_products(rng):
    pairs, numbers = rng.integers(3, size=(6, 2)), rng.integers(-3, 4, (6, 3)) / 2
    return lambda x: (
        sum(a * (x[i] - b) * (x[k] + c) for (i, k), (a, b, c) in zip(pairs, numbers, strict=True))
        + (x[0] + x[2]) * (x[1] - x[2])
    )


def exponentials(rng):
    a, b, c = rng.normal(size=3)
    return lambda x: a * np.exp(b * x[0] + 1) * 0.5 ** x[1] / np.exp(c * x[0] * x[2]) ** 2 + x[0]


def audit(seed):
    rng = np.random.default_rng(seed)
    curve = CURVES[seed % len(CURVES)]
    for fun in perspective(rng, curve), shifted_products(rng), exponentials(rng):
        bounds = [(rng.choice([-2, 0]), 3), (-1, 2), (0, 1)]
        with audited() as counts:
            prove(fun, bounds, 6, integrality=[0, 0, rng.integers(2)], polish=False)
        assert counts["tree"]


@pytest.mark.parametrize("seed", seeds(2 * len(CURVES), 3))
def test_random_problems_pass_the_audit(seed):
    audit(seed)


def test_the_audit_sees_a_perspective_with_the_wrong_curvature():
    wrong = extended(_perspective=lambda right: lambda *args: -right(*args))
    with wrong, pytest.raises(Unsound):
        for seed in range(len(CURVES)):
            audit(seed)


def test_a_hull_reformulation_needs_few_boxes():
    """A unit that is on turns x into log(1 + x), so it earns most at x = gain − 1."""
    gains, costs = np.linspace(3, 6, 8), np.linspace(5, 1, 8)

    def hull(z):
        x, w, t = z[:8], z[8:16], 1e-6 + (1 - 1e-6) * z[16:]
        return t * (w / t - np.log(1 + x / t))

    rows = [
        NonlinearConstraint(hull, -np.inf, 0),
        LinearConstraint(np.c_[np.eye(16), -9 * np.tile(np.eye(8), (2, 1))], ub=0),
    ]
    result = prove(
        lambda z: z[:8].sum() - gains @ z[8:16] + costs @ z[16:],
        [(0, 9)] * 16 + [(0, 1)] * 8,
        nodes=3,
        integrality=np.arange(24) >= 16,
        constraints=rows,
    )
    best = np.minimum(gains - 1 - gains * np.log(gains) + costs, 0).sum()
    assert result.certified and result.fun == pytest.approx(best, rel=1e-4)


def test_so_does_the_reliability_of_parts_in_parallel():
    failures, prices = np.linspace(0.3, 0.1, 9).reshape(3, 3), np.linspace(2, 4, 9)

    def loss(counts):
        return -np.log(1 - np.prod(failures ** counts.reshape(3, 3), axis=1)).sum()

    rows = LinearConstraint([prices, *np.eye(3).repeat(3, 1)], [0, 1, 1, 1], [20, 9, 9, 9])
    points = np.array(list(itertools.product(range(3), repeat=9)))
    points = points[((rows.lb <= points @ rows.A.T) & (points @ rows.A.T <= rows.ub)).all(axis=1)]
    result = prove(loss, [(0, 2)] * 9, nodes=1, integrality=True, constraints=rows)
    best = min(map(loss, points))
    assert best / 2 < result.dual_bound <= best


def test_a_shifted_product_is_tied_to_the_plain_one():
    result = prove(
        lambda x: x[:10] @ x[10:],
        [(-5, 5)] * 20,
        nodes=1,
        constraints=NonlinearConstraint(lambda x: (x[:10] - 1) @ x[10:] + x[10:].sum(), 7, np.inf),
    )
    assert result.dual_bound == pytest.approx(7, rel=1e-3)
