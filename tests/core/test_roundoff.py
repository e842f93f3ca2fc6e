"""What floating point computes, against the ranges and errors that the proofs of jumps rest on."""

from fractions import Fraction

import numpy as np
import pytest
from random_expressions import random_box, random_points, random_tape
from slow_cases import seeds
from witnesses import Extreme, Undefined, outputs

from expcore._functions._tape import Tape
from expmip._formulas._roundoff import Roundoff

pytestmark = pytest.mark.core


@pytest.mark.parametrize("seed", seeds(4, quick=2))
def test_computed_values_keep_to_their_ranges_and_errors(seed):
    rng, checked = np.random.default_rng(seed), 0
    for _ in range(60):
        tape, (lb, ub) = random_tape(rng, 2), random_box(rng, 2)
        every = Tape(2, tape.op, tape.left, tape.right, tape.constant, range(tape.size))
        is_open = rng.random() < 0.3
        roundoff = Roundoff(tape, (lb, ub + np.inf if is_open else ub), np.zeros(2, bool), False)
        for x in random_points(rng, lb, ub, 8):
            try:
                exact = outputs(every, [*map(Fraction, x)])
            except (Undefined, Extreme):
                continue
            nodes = zip(every(x).tolist(), exact, roundoff.computed, roundoff.errors, strict=True)
            for computed, value, (lo, hi), (absolute, relative) in nodes:
                if not np.isfinite(computed):
                    break
                assert lo <= computed <= hi
                assert abs(Fraction(computed) - value) <= absolute + relative * abs(float(value))
                checked += relative > 0 and absolute < 1e-9
    assert checked > 300
