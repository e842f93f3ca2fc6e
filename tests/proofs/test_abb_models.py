"""Proofs for models whose variables have no bounds."""

import math

import pytest
from pyomo_samples import free_model, knapsack, pyo, written_and_read

import expmip
from expmip._abb import _step


@pytest.fixture
def prove(tmp_path, monkeypatch):
    monkeypatch.setattr(_step, "DEFAULT_NODES", 200)
    return lambda m: expmip.solve(written_and_read(m, tmp_path), method="abb")


def test_the_bound_of_a_maximum_lies_above_it(prove):
    result = prove(knapsack())
    assert result.certified and result.fun == 12 <= result.dual_bound <= 12.0012


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        # The optimum lies far outside any box that would be invented at first.
        (free_model(lambda x, y: (x - 3e6) ** 2 + (x - y) ** 2 + 1), 1),
        (free_model(lambda x, y: x * x + x * y + y * y - 3 * x), -3),
        (free_model(lambda x, y: x**4 - 4 * x + pyo.exp(y) - y), -2),
        # No row bounds a variable on its own; only their combination does.
        (
            free_model(
                lambda x, y: -x * x - y * y,
                lambda x, y: (-1, x + 0.3 * y, 1),
                lambda x, y: (-1, 0.3 * x - y, 1),
            ),
            -2 / 1.09,
        ),
    ],
)
def test_free_variables_are_bounded_by_the_proof_itself(prove, model, optimum):
    result = prove(model)
    assert result.certified and result.dual_bound <= optimum + 1e-9
    assert result.fun == pytest.approx(optimum, rel=1e-4)
    assert "invented" not in result.message


def test_a_well_beyond_the_invented_box_is_not_proved_away(prove):
    result = prove(
        free_model(lambda x, y: pyo.atan(x * x + y * y) - 5 * pyo.exp(-((x - 1e8) ** 2)))
    )
    assert result.dual_bound <= math.pi / 2 - 5 + 1e-9
    assert not result.certified or result.fun < -3


@pytest.mark.parametrize("objective", [lambda x, y: x * y, lambda x, y: x * x - 1e-18 * y**3])
def test_an_unbounded_model_has_no_bound(prove, objective):
    result = prove(free_model(objective))
    assert result.dual_bound == -math.inf and not result.certified
