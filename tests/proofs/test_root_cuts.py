"""The cuts and searches that a long tree calls on: they lose no point, and they gain."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

pytest.importorskip("mpmath")

import mixed_problems
from audit import Unsound, extended, hurried
from audited_problems import RandomProblem
from slow_cases import seeds

import expmip
from expmip._abb import _step


@pytest.mark.core
@pytest.mark.parametrize("seed", seeds(40, 4))
def test_random_problems_pass_the_audit(seed):
    mixed_problems.audit(seed)


@pytest.mark.slow
def test_random_formulas_pass_it_too():
    with hurried():
        counts = sum((RandomProblem(seed).audit() for seed in range(30)), Counter())
    assert counts["tree"]


def test_the_audit_sees_a_cut_that_is_too_deep():
    def deepened(base):
        class RootCuts(base):
            def __init__(self, cuts, *args):
                super().__init__(cuts, *args)
                self.pool = cuts.pool

            def separate(self, *args):
                added = super().separate(*args)
                np.asarray(self.pool.row_range)[self.pool.rows - added : self.pool.rows, 0] += 0.01
                return added

        return RootCuts

    with extended(RootCuts=deepened), pytest.raises(Unsound) as caught:
        for seed in range(8):
            mixed_problems.audit(seed)
    assert caught.value.step == "global cut"


def odd_ring():
    """The largest cut of a ring of 31 misses one edge, which envelopes cannot tell."""
    weights = np.linspace(1, 1.3, 31)
    fun = lambda x: weights @ (2 * x * np.roll(x, 1) - x - np.roll(x, 1))  # noqa: E731
    return fun, [(0, 1)] * 31, True, (), 1 - weights.sum()


def clique():
    pairs = np.array([np.isin(range(25), pair) for pair in itertools.combinations(range(25), 2)])
    gains = np.linspace(1, 1.5, 25)
    return lambda x: -gains @ x, [(0, 1)] * 25, True, LinearConstraint(1.0 * pairs, ub=1), -1.5


def cover():
    """No four of these fit."""
    row, gains = LinearConstraint(np.linspace(10, 11, 30), ub=39.5), np.linspace(1, 1.03, 30)
    return lambda x: -gains @ x, [(0, 1)] * 30, True, row, -gains[-3:].sum()


def perspective():
    """A unit costs x² + 4 if it is on, which is least for each unit of flow at x = 2."""
    one, is_switch = np.eye(12), np.arange(24) >= 12
    rows = [LinearConstraint(np.c_[one, -9 * one], ub=0), LinearConstraint(1.0 * ~is_switch, lb=10)]
    fun = lambda x: x[:12] @ x[:12] + 4 * x[12:].sum()  # noqa: E731
    return fun, [(0, 9)] * 12 + [(0, 1)] * 12, is_switch, rows, 40


@pytest.mark.parametrize("problem", [odd_ring, clique, cover, perspective])
def test_cuts_close_a_gap_that_the_plain_root_leaves(problem, monkeypatch):
    fun, bounds, integrality, rows, optimum = problem()
    keywords = {"integrality": integrality, "constraints": rows, "method": "abb", "polish": False}
    monkeypatch.setattr(_step, "DEFAULT_NODES", 2)
    plain = optimum - expmip.minimize(fun, bounds, **keywords).dual_bound
    with hurried():
        cut = optimum - expmip.minimize(fun, bounds, **keywords).dual_bound
    assert -1e-9 <= cut < plain / 10


def test_the_path_finds_a_point_that_a_short_tree_does_not(monkeypatch):
    weights = np.random.default_rng(0).normal(size=(18, 18))
    points = np.array(list(itertools.product([0, 1.0], repeat=18)))
    monkeypatch.setattr(_step, "DEFAULT_NODES", 1)
    with extended(_FIRST_WORK=lambda _: 0):
        result = expmip.minimize(
            lambda x: x @ weights @ x, [(0, 1)] * 18, integrality=True, method="abb"
        )
    assert result.fun == pytest.approx(((points @ weights) * points).sum(axis=1).min())
    assert result.nfev < 30
