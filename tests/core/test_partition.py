"""Invariants of the partition, for each of its variants."""

import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_problems import Waves

from expcore._evaluation._caller import Caller, Stop
from expcore._functions._function import PythonFunction
from expcore._partitioning._direct import COMPACT_VARIABLES, CompactDirect, Direct

pytestmark = pytest.mark.core

VARIANTS = pytest.mark.parametrize(
    "variant",
    [
        dict(zip(["by_longest_side", "one_side", "all_ties"], choices, strict=True))
        for choices in itertools.product([False, True], repeat=3)
    ],
    ids=lambda variant: "+".join(name for name in variant if variant[name]) or "plain",
)
SEEDED = settings(max_examples=15, derandomize=True, deadline=None, database=None)
SEEDS = st.integers(0, 2**32)


def start(fun, lower, upper, integer, eps, variant):
    search = Direct(lower, upper, integer, **variant)
    caller = Caller((PythonFunction(fun, (), lower.size, 1, "f"),), 10**9)
    search.configure(caller, eps, -np.inf, 0, 0)
    search.advance(0)
    return search


@VARIANTS
@SEEDED
@given(seed=SEEDS, integer=st.lists(st.booleans(), max_size=3), failing=st.booleans())
def test_rectangles_tile_the_box(variant, seed, integer, failing):
    rng = np.random.default_rng(seed)
    integer = np.array([*integer, False])  # a continuous side keeps every rectangle alive
    waves = Waves(rng, integer.size)
    lower = rng.integers(-9, 9, integer.size) + rng.random(integer.size) * ~integer
    upper = lower + rng.integers(1, 12, integer.size)

    def fun(x):
        return np.nan if failing and np.sin(3 * x.sum()) > -0.3 else waves(x)

    search = start(fun, lower, upper, integer, 1e-4, variant)
    search.advance(8)
    low, high, _ = search.rectangles()
    high, upper = high + integer, upper + integer  # each integer stands for a unit interval
    assert (low >= lower).all() and (high <= upper).all() and (low < high).all()
    assert (high - low).prod(axis=1).sum() == pytest.approx((upper - lower).prod(), rel=1e-12)
    overlaps = (np.minimum(high, high[:, None]) - np.maximum(low, low[:, None]) > 1e-12).all(axis=2)
    assert overlaps.sum() == len(low)  # each with itself


@VARIANTS
@SEEDED
@given(seed=SEEDS, widths=st.lists(st.integers(0, 7), min_size=1, max_size=3))
def test_an_integer_box_ends_with_every_point_sampled(variant, seed, widths):
    upper, seen = np.array(widths, float), set()
    waves = Waves(np.random.default_rng(seed), upper.size)

    def fun(x):
        seen.add(tuple(x))
        return waves(x)

    search = start(fun, 0 * upper, upper, upper >= 0, 1e-4, variant)
    for iteration in range(2000):  # the length test is met again and again on the way
        search.advance(iteration)
    assert search.live == 0 and seen >= set(np.ndindex(*(np.array(widths) + 1)))


def potentially_optimal(sizes, values, eps):
    """Definition 4.1 of Jones, Perttunen and Stuckman, read rectangle by rectangle."""
    target = values.min() - eps * abs(values.min())
    chosen = []
    for j, (size, value) in enumerate(zip(sizes, values, strict=True)):
        smaller, larger = sizes < size * (1 - 1e-9), sizes > size * (1 + 1e-9)
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = (values - value) / (sizes - size)
        least = max(slopes[smaller].max(initial=0), (value - target) / size)
        most = slopes[larger].min(initial=np.inf)
        if value <= values[~smaller & ~larger].min() and most > 0 and least <= most:
            chosen.append(j)
    return chosen


@VARIANTS
@SEEDED
@given(seed=SEEDS, n=st.integers(1, 4), eps=st.sampled_from([0, 1e-4, 0.1]), ties=st.booleans())
def test_selection_is_jones_definition(variant, seed, n, eps, ties):
    rng = np.random.default_rng(seed)
    waves, steps = Waves(rng, n, frequency=6), np.sort(rng.normal(size=7))
    fun = (lambda x: steps[np.searchsorted(steps[1:], waves(x))]) if ties else waves
    search = start(fun, np.zeros(n), np.ones(n), None, eps, variant)
    for iteration in range(1, 9):
        low, high, keys = search.rectangles()
        if len(keys) > 300:
            break
        sizes = np.linalg.norm(high - low, np.inf if variant["by_longest_side"] else 2, axis=1)
        search.advance(iteration)
        left = set(map(tuple, np.hstack(search.rectangles()[:2])))
        divided = [j for j, box in enumerate(np.hstack([low, high])) if tuple(box) not in left]
        wanted = potentially_optimal(sizes, keys, eps)
        if variant["all_ties"]:
            assert divided == wanted
        else:
            classes = np.log(sizes).round(6)
            assert set(divided) <= set(wanted)
            assert sorted(classes[divided]) == sorted(set(classes[wanted]))


LANDSCAPES = {
    "waves": lambda value, x: value,
    "plateaus": lambda value, x: np.round(value),
    "flat": lambda value, x: 1.0,
    "patchy": lambda value, x: np.nan if np.sin(30 * value) > 0 else value,
    "infinite": lambda value, x: [value, np.inf, np.nan, value, -np.inf][int(997 * value) % 5],
    "cone": lambda value, x: np.abs(x - 0.123).max(),
}


@pytest.mark.parametrize("biased", [False, True])
@pytest.mark.parametrize("landscape", LANDSCAPES)
@pytest.mark.parametrize("n", [1, 2, 5, 13, COMPACT_VARIABLES])
def test_the_compact_layout_changes_nothing(n, landscape, biased):
    rng = np.random.default_rng(n)
    waves, lower = Waves(rng, n), -rng.random(n)
    # Some sides are fixed, and some soon reach their resolution.
    upper = lower + np.append(2, rng.choice([2, 2, 0, 1e-15, 1e-14], n - 1))

    def run(kind):
        log = []

        def fun(x):
            log.append(x.tobytes())
            return LANDSCAPES[landscape](waves(x), x)

        search = kind(lower, upper, by_longest_side=biased, all_ties=not biased)
        caller = Caller((PythonFunction(fun, (), n, 1, "f"),), 1200)
        search.configure(caller, 0, -np.inf, 1e-40, 1e-9)
        with contextlib.suppress(Stop):
            for iteration in range(150):
                log.append((search.advance(iteration), search.live, search.x.tobytes()))
                if iteration % 5 == 0:
                    log.append([array.tobytes() for array in search.rectangles()])
        return [*log, search.x.tobytes(), repr(search.fun), search.nit]

    assert run(CompactDirect) == run(Direct)
