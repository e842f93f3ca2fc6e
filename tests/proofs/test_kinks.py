"""Proofs where an operand starts or ends at a kink."""

import numpy as np
import pytest

import expmip

pytestmark = pytest.mark.core

# Each equals u where u is not negative, and has its kink at 0.
RAMPS = {
    "abs": abs,
    "abs of the negative": lambda u: abs(-u),
    "maximum": lambda u: np.maximum(u, 0),
    "minimum": lambda u: -np.minimum(-u, 0),
    "clip": lambda u: np.clip(u, 0, 9),
}


@pytest.mark.parametrize("ramp", RAMPS.values(), ids=RAMPS)
@pytest.mark.parametrize(("kink", "direction"), [(0, 1), (0, -1), (2, 1), (2, -1)])
@pytest.mark.parametrize("is_whole", [False, True])
def test_a_range_that_ends_at_a_kink_keeps_its_far_end(ramp, kink, direction, is_whole):
    def fun(x):
        u = direction * (x[0] - kink)
        return 2 * np.sqrt(u) - ramp(u)

    bounds = [sorted([kink, kink + 5 * direction])]
    result = expmip.minimize(fun, bounds, integrality=[is_whole], method="abb")
    least = 2 * np.sqrt(5) - 5  # a concave function is least at an end
    assert result.certified and result.dual_bound <= least + 1e-12
    assert result.fun == pytest.approx(least, abs=1e-4)
