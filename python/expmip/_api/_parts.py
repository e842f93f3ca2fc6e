"""What a run is made of: its evaluator, its Step 1, and what a caller may exchange."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from expcore._domain._target import Lattice, PenaltyKind, TargetSet
from expcore._evaluation._caller import Caller
from expcore._evaluation._evaluator import Evaluator
from expmip._base._settings import Settings
from expmip._base._warnings import warn
from expmip._exp._driver import StepOne
from expmip._exp._state import RunState
from expmip._hosting._waiter import Source, Waiter
from expmip._problem._problem import Problem
from expmip._problem._reading import ModelFacts
from expmip._sampling._lipschitz_step import LipschitzClaim, LipschitzStep
from expmip._sampling._path_step import note_missing_path, sampling_step
from expmip._sampling._searches import Searches, local_searches
from expmip._sampling._user_set import UserSetStep

_PENALTIES = {"power": PenaltyKind.POWER, "log": PenaltyKind.LOG}
# With no more points than this, fractions could cost more than trying them all.
_SMALL_LATTICE = 5000


@dataclass(frozen=True)
class Parts:
    """What a run is made of, beyond the user's arguments. The defaults give `minimize`."""

    model: ModelFacts | None = None
    user_set: TargetSet | None = None  # W, if it is no lattice
    source: Source | None = None  # of values, in place of calls
    searches: Searches = local_searches  # those that `polish` asks for
    penalty_weight: float = 1.0  # a factor on φ
    forgives_jac: bool = False  # a wrong gradient is dropped with a warning, and is no error
    step_one: Callable[[RunState], StepOne] | None = None  # in place of the method's own


def evaluator_for(
    problem: Problem, settings: Settings, caller: Caller, weight: float, doubts_fractions: bool
) -> Evaluator:
    kind, p, relax = _PENALTIES[settings.penalty], settings.parameters.p, settings.relax
    if relax is None and settings.costly:
        relax = doubts_fractions = False
    if relax is None:
        is_small = doubts_fractions and problem.lattice_size <= _SMALL_LATTICE
        relax = not (is_small or (problem.space.naming and problem.integer.any()))
    for j in np.flatnonzero(problem.is_gate).tolist():
        caller.make_gate(j)
    evaluator = Evaluator(
        caller,
        problem.user_set or Lattice(problem.integer, kind, p, weight),
        problem.polytope,
        problem.box,
        (problem.row_lower, problem.row_upper),
        np.zeros_like(problem.row_lower),  # the judge sets the tolerances
        relax,
        -np.inf if settings.noisy else settings.target(problem.sign),
        problem.stated.listed,
        settings.entropy,
        problem.space.unordered,
        problem.row_kept,
        problem.space.switches,
    )
    evaluator.doubts_fractions = doubts_fractions
    return evaluator


def step_one_for(
    state: RunState, settings: Settings, parts: Parts, waiter: Waiter
) -> Callable[[RunState], StepOne]:
    problem = state.problem
    if settings.costly and (costly := _with_surrogates(state, parts, waiter)):
        return costly
    if parts.step_one:
        return parts.step_one
    if settings.method == "abb":
        from expmip._abb._step import BranchAndBoundStep  # most runs need none of it

        return partial(BranchAndBoundStep, polish=settings.polish)
    searches = parts.searches if settings.polish else None
    if settings.lipschitz is not None:
        note_missing_path(state, "lipschitz is given")
        claim = LipschitzClaim(settings.lipschitz, problem.n)
        return partial(LipschitzStep, searches=searches, claim=claim)
    if problem.user_set is not None:
        note_missing_path(state, "exact_penalty has no penalty path")
        return partial(UserSetStep, searches=searches)
    if searches is None:
        note_missing_path(state, "polish is False")
    return partial(sampling_step, searches=searches)


def _with_surrogates(
    state: RunState, parts: Parts, waiter: Waiter
) -> Callable[[RunState], StepOne] | None:
    from expmip._sampling._costly._search import suits_surrogates  # most runs need none of it
    from expmip._sampling._costly._step import CostlyStep, Surrogates

    if not suits_surrogates(state.problem):
        if state.problem.free.any():
            warn(
                "the problem's size or its bounds do not suit costly=True, so no surrogate is used",
                UserWarning,
            )
        return None
    surrogates = Surrogates(state, waiter.outstanding_points)
    waiter.propose = surrogates.propose
    return partial(CostlyStep, searches=parts.searches, surrogates=surrogates)
