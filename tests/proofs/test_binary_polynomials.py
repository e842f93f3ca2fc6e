"""The table of a polynomial's values discards a box just if no point of it is under the cutoff."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from slow_cases import seeds

import expmip
from expcore._bounding._branching._tree import Enumeration
from expcore._bounding._propagation import Propagator
from expcore._functions._tape import Op
from expmip._formulas._columns import CONSTANT, Columns, Row, rounded

pytestmark = pytest.mark.core


@pytest.mark.parametrize("seed", seeds(12, quick=4))
def test_a_search_keeps_just_the_points_under_a_cutoff_that_the_best_only_just_meets(seed):
    rng, n = np.random.default_rng(seed), 9
    # The last variable is fixed, and so is a mere factor.
    columns = Columns(np.r_[np.zeros(n), -0.3], np.r_[np.ones(n), -0.3], np.arange(n + 1) < n)
    terms, forms = [], [{}, {CONSTANT: Fraction(1, 7)}]
    for k in range(40):
        first, *others = factors = rng.choice(n + 1, rng.integers(1, 5), replace=False).tolist()
        for j in others:
            first = columns.binary(Op.MUL, first, j)
        weight = Fraction(int(rng.integers(1, 99)) * (-1) ** (k // 2), 30)  # which is no float
        forms[k % 2][first] = forms[k % 2].get(first, 0) + weight
        terms.append((factors, weight * (1, Fraction(-2, 3))[k % 2]))
    objective = {**forms[0], columns.linear(forms[1]): Fraction(-2, 3)}
    values = {}
    for x in itertools.product((0, 1), repeat=n):
        point = [*x, Fraction(-0.3)]
        values[x] = sum(a * math.prod(point[j] for j in js) for js, a in terms) - Fraction(2, 21)
    lowest = min(values.values())

    propagator = Propagator(columns.freeze([Row(objective, -math.inf, math.inf)], {}))
    search, box = Enumeration(propagator), columns.box()
    assert propagator.tighten(box)

    def leaves(cutoff):
        propagator.cutoff = cutoff
        search.start(box)
        found = set()
        while (leaf := search.next_leaf(2**60)) is not None:
            found.add(tuple(leaf[:n, 0]))
        return found

    assert leaves(rounded(lowest, math.inf)) == {x for x in values if values[x] == lowest}
    start = propagator.work
    assert not leaves(float(lowest) - 1e-9)
    assert propagator.work - start < 2000  # one table, and no branching


@pytest.mark.parametrize("seed", seeds(3, quick=1))
def test_quartics_match_enumeration(seed):
    rng, n = np.random.default_rng(seed), 17
    factors, weights = rng.integers(0, n, (60, 4)), rng.normal(size=60)
    signs = 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1).astype(np.int8) - 1
    optimum = (signs[:, factors].prod(axis=2, dtype=np.int8) @ weights).min()
    result = expmip.minimize(
        lambda x: weights @ np.array([np.prod([2 * x[j] - 1 for j in js]) for js in factors]),
        [(0, 1)] * n,
        integrality=True,
        method="abb",
    )
    assert result.certified and result.dual_bound <= optimum + 1e-12
    assert result.fun == pytest.approx(optimum, rel=1e-4)
