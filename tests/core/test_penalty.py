"""The penalty terms against the paper's formulas, written out."""

import numpy as np
import pytest

from expcore._domain._target import Lattice, PenaltyKind
from expcore.penalty import log_penalty, power_penalty, round_to_lattice

pytestmark = pytest.mark.core

X = np.random.default_rng(0).uniform(-3.9, 4.9, (50, 3))
DISTANCES = np.abs(X[..., None] - np.arange(-3, 5))  # to each integer of [-3.9, 4.9]
EPS = pytest.mark.parametrize("eps", [1e-12, 0.01, 1, 50])


@EPS
def test_equation_24(eps):
    expected = np.log(DISTANCES + eps).min(axis=2).sum(axis=1)
    assert log_penalty(X, eps, -3.9, 4.9) == pytest.approx(expected, rel=1e-11)


@EPS
@pytest.mark.parametrize("p", [0.1, 0.5, 0.9])
def test_equation_25(eps, p):
    expected = ((DISTANCES + eps) ** p).min(axis=2).sum(axis=1) / eps
    assert power_penalty(X, eps, p, -3.9, 4.9) == pytest.approx(expected, rel=1e-11)


@EPS
def test_equations_26_and_27_on_booleans(eps):
    x = np.array([0, 0.2, 0.5, 0.93, 1])
    logs = np.minimum(np.log(x + eps), np.log((1 - x) + eps)).sum()
    powers = np.minimum((x + eps) ** 0.3, ((1 - x) + eps) ** 0.3).sum() / eps
    assert log_penalty(x, eps, 0, 1) == pytest.approx(logs)
    assert power_penalty(x, eps, 0.3, 0, 1) == pytest.approx(powers)


def test_rounding_finds_the_nearest_integer_within_the_bounds():
    assert np.array_equal(round_to_lattice(X, -3.9, 4.9), DISTANCES.argmin(axis=2) - 3)
    assert np.array_equal(round_to_lattice(X.T), np.rint(X.T))
    hard = round_to_lattice([0.5, -0.5, -0.2, 0.5 + 1e-16, 2.0**52 - 0.5, -1e300])
    assert hard.tolist() == [0, -1, 0, 1, 2.0**52 - 1, -1e300] and not np.signbit(hard[2])


@pytest.mark.parametrize(
    ("kind", "penalty"), [(PenaltyKind.LOG, log_penalty), (PenaltyKind.POWER, power_penalty)]
)
def test_the_solvers_penalty_is_the_papers_less_its_value_on_the_lattice(kind, penalty):
    target, steps = Lattice(np.array([True, False, True]), kind), 1e-6 * np.eye(3)
    for x in X:
        assert target.penalty_at(x, 0.3) == pytest.approx(
            penalty(x[::2], 0.3) - penalty([0, 0], 0.3)
        )
        slopes = (penalty((x + steps)[:, ::2], 0.3) - penalty((x - steps)[:, ::2], 0.3)) / 2e-6
        assert [target.slope(x[0], 0.3), 0, target.slope(x[2], 0.3)] == pytest.approx(slopes, 1e-5)


def test_bad_parameters_are_refused():
    with pytest.raises(ValueError, match="eps must be positive"):
        log_penalty([0.5], 0)
    with pytest.raises(ValueError, match="p must lie strictly between"):
        power_penalty([0.5], 1, p=1)
    with pytest.raises(ValueError, match="no integer"):
        round_to_lattice([0.5], 0.2, 0.8)
