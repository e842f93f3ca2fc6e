"""Step 1 by the partition, when ``lipschitz=`` lets it prove bounds."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from expcore._evaluation._caller import Stop
from expcore._partitioning._lipschitz_partition import Lipschitz, LipschitzPartition
from expmip._base._types import Floats
from expmip._base._warnings import warn
from expmip._exp._state import RunState
from expmip._problem._bounds import check_length, real_array, variable_name
from expmip._sampling._partition_step import PartitionStep
from expmip._sampling._searches import Searches

# Only the partition raises the bound, so it gets more of the budget than it otherwise would.
_WEIGHT = 8.0


class LipschitzClaim:
    """The user's constant. It outlives a step, so that a run warns of it only once."""

    def __init__(self, lipschitz: ArrayLike, n: int) -> None:
        self.slopes = _read_constant(lipschitz, n)
        self.refutation: str | None = None

    def refute(self, samples: str) -> None:
        if self.refutation is None:
            self.refutation = (
                f"lipschitz is too small, so no bound rests on it: the objective is {samples}."
            )
            warn(self.refutation, RuntimeWarning)


def _read_constant(lipschitz: ArrayLike, n: int) -> Floats:
    """One slope for the Euclidean norm, as a 0-d array, or one for each variable."""
    try:
        slopes = real_array(lipschitz)
    except (TypeError, ValueError):
        raise ValueError(f"lipschitz must hold real numbers, not {lipschitz!r:.80}") from None
    if slopes.ndim:
        check_length("lipschitz", slopes, n)
    wrong = ~((slopes >= 0) & (slopes < np.inf))
    if wrong.any():
        index = int(wrong.argmax())
        where = f" for {variable_name(index)}" if slopes.ndim else ""
        raise ValueError(
            f"lipschitz must be finite and not negative, but is {slopes.flat[index]}{where}"
        )
    return slopes


class LipschitzStep(PartitionStep):
    """If samples refute the constant, the run goes on as it would have without one."""

    partition: LipschitzPartition

    def __init__(self, state: RunState, searches: Searches | None, claim: LipschitzClaim) -> None:
        problem, slopes, self._stated = state.problem, claim.slopes, claim
        self._claim = Lipschitz(
            state.evaluator,
            np.full(problem.n, slopes),
            slopes.ndim == 0,
            (problem.space.values(problem.lower), problem.space.values(problem.upper)),
            problem.free & ~problem.integer,
        )
        self._withdrawn = False
        partition = LipschitzPartition(state.evaluator, state.merit, problem.integer, self._claim)
        super().__init__(state, searches, partition)
        self._usual_weight, self.weight = self.weight, max(self.weight, _WEIGHT)

    @property
    def notes(self) -> Sequence[str]:
        return [self._stated.refutation] if self._stated.refutation else []

    @property
    def dual_bound(self) -> float:
        evaluator = self._state.evaluator
        if evaluator.lattice_points >= self._state.problem.lattice_size:
            return evaluator.best_value
        if self._claim.is_credible():
            return min(self.partition.least_bound(), evaluator.best_value)
        # An exhausted lattice needs no constant, once the discarded rectangles are back.
        return super().dual_bound if self.partition.least_discarded == math.inf else -math.inf

    @property
    def finished(self) -> bool:
        # Step 2 may have found the point that refutes the constant; the next Step 1 acts on it.
        return super().finished and (self._withdrawn or self._claim.is_credible())

    def solve(self, eps: float, delta: float) -> int:
        try:
            x = super().solve(eps, delta)
        except Stop:
            self._audit()
            raise
        # The incumbent can also worsen, while the rows' tolerances are being settled.
        if self._audit() or self._state.evaluator.best_value > self.partition.least_discarded:
            self.partition.reconsider()
        return x

    def _audit(self) -> bool:
        """Warn if the constant has just been refuted, and return whether it has."""
        if self._withdrawn:
            return False
        claim, problem, store = self._claim, self._state.problem, self._state.evaluator.store
        claim.audit()
        if claim.holds:
            return False
        self._withdrawn, self.weight = True, self._usual_weight
        samples = " and ".join(
            f"{store.f(point) * problem.sign} at "
            + np.array2string(problem.space.values(store.x(point)), threshold=8)
            for point in (claim.other_witness, claim.witness)
        )
        self._stated.refute(samples)
        return True
