"""A point at which the function overflows or underflows is not taken for a bad one."""

import numpy as np
import pytest

import expmip

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


# In exact arithmetic each falls all the way to the last whole number, where it is about `least`.
@pytest.mark.parametrize(
    ("fun", "bounds", "least"),
    [
        (lambda x: np.log(1 + np.exp(x[0])) - 2 * x[0], (700, 720), -720),
        (lambda x: np.log(1 + x[0] ** 200.5) - 9 * x[0], (30, 40), 200.5 * np.log(40) - 360),
        (lambda x: -np.log(np.exp(-x[0]) + np.exp(-2 * x[0])) - 2 * x[0], (740, 760), -760),
    ],
)
def test_the_bound_covers_points_whose_terms_leave_the_floats(fun, bounds, least):
    result = expmip.minimize(fun, [bounds], integrality=[True], method="abb")
    assert result.dual_bound <= least + 1e-9 and not result.certified


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: 1 / (1 + np.exp(x[0])) + (x[0] - 790.25) ** 2, 0.0625),
        (lambda x: np.exp(-(x[0] ** 2)) + (x[0] - 790.25) ** 2, 0.0625),
        (lambda x: np.exp(x[0] - 50) - x[0], -49),
    ],
)
def test_such_terms_cost_no_proof_where_they_do_no_harm(fun, least):
    result = expmip.minimize(fun, [(0, 800)], integrality=[True], method="abb")
    assert result.certified and result.dual_bound <= least == result.fun
