"""The sharing of the budget, with searches that do as they are told."""

import numpy as np
import pytest
from made_of import minimize_of

import expmip
from expcore._search._search import Starts
from expmip._api._parts import Parts


class Sampler:
    """Evaluates new points: ever better ones if it `gains`, and `overshoot` times too many."""

    def __init__(self, evaluator, weight, gains=False, overshoot=1):
        self.name, self.weight, self.spent, self.turns = "sampler", weight, 0, 0
        self._evaluator, self._gains, self._overshoot = evaluator, gains, overshoot
        self._random = np.random.default_rng([int(weight), gains, overshoot])

    def advance(self, effort):
        self.turns += 1
        points = self._random.uniform(0.5, 1, (effort * self._overshoot, 2))
        if self._gains:
            points[:, 0] = -1e-5 * (self.spent + 1)
        self.spent += len(points)
        self._evaluator.ids(points)


def comb(x):
    """Flat, but for teeth that only a gaining Sampler hits."""
    return x[0] if x[0] < 0 and round(x[0] * 1e5, 7) % 1 == 0 else 1.0


def run_with(*settings, maxfun=20_000):
    searches = []

    def make(problem, evaluator, *_):
        searches.extend(Sampler(evaluator, **keywords) for keywords in settings)
        return searches

    result = minimize_of(Parts(searches=make), comb, [(-1, np.sqrt(2))] * 2, maxfun=maxfun)
    assert result.nfev == maxfun
    return searches


def test_shares_follow_the_weights():
    light, heavy = run_with({"weight": 2}, {"weight": 6})
    assert heavy.spent / light.spent == pytest.approx(3, rel=0.15)


def test_a_search_that_gains_gets_more():
    plain, gaining = run_with({"weight": 2}, {"weight": 2, "gains": True})
    assert gaining.spent > 4 * plain.spent


def test_overshoot_is_charged():
    modest, greedy = run_with({"weight": 2}, {"weight": 2, "overshoot": 5})
    assert greedy.spent / modest.spent == pytest.approx(1, rel=0.3)


def test_the_partition_keeps_a_share():
    (hog,) = run_with({"weight": 1e9, "gains": True})
    assert 0.9 < hog.spent / 20_000 < 0.98


def test_idle_searches_do_not_spin():
    idle, asleep = run_with({"weight": 1e9, "overshoot": 0}, {"weight": 0})
    assert 0 < idle.turns < 200
    assert asleep.turns == 0


@pytest.mark.parametrize("relax", [True, False])
def test_a_larger_budget_continues_the_same_points(relax):
    def points(maxfun):
        seen = []

        def rugged(x):
            seen.append(x.tolist())
            return np.sum((x - 1.3) ** 2 - 3 * np.cos(4 * x.sum()))

        bounds, integrality = [(-9, 12)] * 4, [1, 1, 0, 0]
        expmip.minimize(rugged, bounds, integrality=integrality, relax=relax, maxfun=maxfun)
        return seen

    short, long = points(700), points(3000)
    assert short == long[:700]


def test_starts_begin_at_x0_and_then_find_the_other_basin():
    taken = []

    def two_wells(x):
        return min(np.sum((x - 0.7) ** 2), 0.01 + np.sum((x + 0.7) ** 2))

    class Taker:
        name, weight = "taker", 1.0

        def __init__(self, problem, evaluator, *others):
            self._store, self._starts = evaluator.store, Starts(*others)

        def advance(self, effort):
            if (start := self._starts.next()) >= 0:
                taken.append(self._store.x(start).tolist())

    minimize_of(
        Parts(searches=lambda *tools: [Taker(*tools)]),
        two_wells,
        [(-1, 1)] * 2,
        x0=[0.7, 0.7],
        maxfun=500,
    )
    assert taken[0] == [0.7, 0.7]
    assert np.abs(np.add(taken[1], 0.7)).max() < 0.3
    assert len(set(map(tuple, taken))) == len(taken) > 5
