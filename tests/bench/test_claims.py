"""A quick slice of bench/claims.py: random problems on which no claim may be false."""

import sys
from collections import Counter
from pathlib import Path

import pytest

pytest.importorskip("mpmath")
sys.path.append(str(Path(__file__).parents[2] / "bench"))

import claims
from claim_checks.generator import generate


@pytest.mark.slow
def test_no_claim_is_false():
    outcomes = dict(claims.outcomes(range(150)))
    faults = {seed: outcome.faults for seed, outcome in outcomes.items() if outcome.faults}
    assert not faults, "python bench/claims.py --only SEED prints a problem"
    # A solver that claimed nothing would pass too.
    made = Counter(claim for outcome in outcomes.values() for claim in outcome.claims)
    assert made["certified"] >= 60
    assert made["witnessed"] >= 70
    assert made["infeasible"] >= 5
    proved = {generate(seed).family for seed in outcomes if "certified" in outcomes[seed].claims}
    assert proved >= {"rounded data", "float32 data", "domain edges", "earlier results"}


def test_no_claim_is_false_on_the_first_problems():
    outcomes = [claims.run_seed(seed) for seed in range(15)]
    assert [outcome.faults for outcome in outcomes] == [[]] * 15
    assert any("certified" in outcome.claims for outcome in outcomes)
