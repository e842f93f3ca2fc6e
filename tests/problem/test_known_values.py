"""A value in `known` is no test of the trace, and no proof rests on a wrong one."""

import math

import numpy as np
import pytest

import expmip

pytestmark = pytest.mark.filterwarnings("error")


def bowl(x):
    return (x[0] - 3) ** 2 + 1 / 3


def prove(known, **keywords):
    return expmip.minimize(bowl, [(0, 9)], integrality=True, method="abb", known=known, **keywords)


@pytest.mark.parametrize("rounded", [float, np.float32, lambda f: float(f"{f:.7g}")])
@pytest.mark.parametrize("points", [[3], [2], range(10)])
def test_rounded_values_still_give_a_proof(rounded, points):
    result = prove([([k], rounded(bowl([k]))) for k in points])
    assert result.certified and result.x[0] == 3 and result.dual_bound <= 1 / 3


@pytest.mark.parametrize("pair", [([1], 0.9999999), ([0], 1.0000005)])
def test_rounding_that_swaps_two_points_does_not_certify_the_worse(pair):
    result = expmip.minimize(
        lambda x: 1 + 3e-7 * x[0],
        [(0, 1)],
        integrality=True,
        method="abb",
        known=[pair],
        options={"gap_abs": 1e-9, "gap_rel": 0},
    )
    assert result.dual_bound <= 1 and (result.x[0] == 0 or not result.certified)


@pytest.mark.parametrize("pair", [([3], 50), ([3], 0.34), ([7], -1), ([7], 0.3)])
def test_a_contradicted_value_proves_nothing(pair):
    with pytest.warns(RuntimeWarning, match="known gives"):
        result = prove([pair])
    assert not result.certified and result.dual_bound == -math.inf
    assert "known gives" in result.message
