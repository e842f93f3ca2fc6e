"""Shares the evaluations among the leading region, the box as a whole, and the rivals."""

from collections.abc import Callable

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expcore._surrogates._surrogates import Proposer
from expmip._base._types import Floats
from expmip._exp._units import weigh_rows
from expmip._problem._problem import Problem
from expmip._sampling._costly._region import Region, Tools
from expmip._sampling._costly._rivals import Proposal, Rivals
from expmip._sampling._costly._samples import Samples
from expmip._sampling._costly._surrogate import MOST_POINTS, Surrogate

_MOST_VARIABLES, _MOST_LINEAR_ROWS = 100, 2000
_WIDEST, _NARROWEST = 1e150, 1e-150  # sides of the box, whose squares are taken
# Of the leader, the whole box and the rivals: while the leader has its full promise, and none.
_HOPEFUL, _SPENT = np.array([0.62, 0.28, 0.1]), np.array([0.08, 0.17, 0.75])
_DESIGNS_BEFORE_RIVALS = 4
_SPARE_DESIGN = 2  # points, beside one for each variable
_MARGIN = 1e-3  # of the spread of f; a smaller gain is the leader's business
_SAMPLES, _RANDOM_TRIES = 200, 500


def suits_surrogates(problem: Problem) -> bool:
    halves = (problem.upper / 2 - problem.lower / 2)[problem.free]
    return (
        0 < halves.size <= _MOST_VARIABLES
        and len(problem.linear) <= _MOST_LINEAR_ROWS
        and bool(((halves > _NARROWEST) & (halves < _WIDEST)).all())
    )


class SurrogateSearch:
    """It evaluates nothing itself."""

    def __init__(
        self, problem: Problem, evaluator: Evaluator, outstanding: Callable[[], Floats]
    ) -> None:
        """`outstanding` gives the points that are being evaluated, whoever proposed them."""
        self.problem, self._evaluator, self._outstanding = problem, evaluator, outstanding
        self._samples = samples = Samples(problem, evaluator)
        self._proposer = Proposer(evaluator, samples.columns[: samples.ordered].copy())
        self._tools = Tools(problem, evaluator, samples, self._proposer)
        self._rng = np.random.default_rng(evaluator.seed)
        self._design_size = size = samples.columns.size + _SPARE_DESIGN
        cells = self._rng.permuted(np.tile(np.arange(size), (problem.n, 1)), axis=1).T
        self._design = list((cells + self._rng.random(cells.shape)) / size)  # a Latin hypercube
        self._leader: Region | None = None
        self._whole = Surrogate(problem, evaluator, samples)
        self._rivals = Rivals(self._tools, self._rng)
        self._credits = np.zeros(_HOPEFUL.size)
        self._awaited = np.empty((0, problem.n))
        self._proposals: list[Proposal] = []  # that have no values yet

    def propose(self) -> Floats | None:
        self.receive()
        self._awaited = self._outstanding()
        with np.errstate(all="ignore"):  # the user's values may be of any size
            self._update()
            proposal = self._from_design() or self._from_surrogates() or self._at_random()
        if proposal is None:
            return None
        self._proposals.append(proposal)
        return proposal[0]

    def receive(self) -> None:
        """Learn from the proposals that have got their values."""
        proposals = self._proposals
        ids = self._evaluator.store.ids_of([x for x, _ in proposals]).tolist()
        self._proposals = [each for each, point in zip(proposals, ids, strict=True) if point < 0]
        if len(self._proposals) < len(proposals):
            with np.errstate(all="ignore"):
                self._samples.update()
                for point, (_, listener) in zip(ids, proposals, strict=True):
                    if point >= 0 and listener:
                        listener(point)

    def _update(self) -> None:
        samples = self._samples
        if len(samples) != self._evaluator.judged:
            samples.update()
        if self._leader:
            self._leader = self._rivals.winner(self._leader)
        elif len(samples) > self._design_size * bool(self._design) and self._has_a_start():
            weigh_rows(self._evaluator, samples.values[:, 1:])
            samples.update()
            self._leader = Region(self._tools, int(samples.ranking[0]), [])

    def _has_a_start(self) -> bool:
        """Whether a point has worked, and the values tell which way to go from it."""
        samples, best = self._samples, self._samples.ranking[0]
        violations = samples.violations[samples.violations < np.inf]
        return samples.violations[best] == 0 or np.unique(violations).size > 1

    def _from_design(self) -> Proposal | None:
        while self._design and not self._leader:
            if proposal := self._at(self._design.pop()):
                return proposal
        return None

    def _at_random(self) -> Proposal | None:
        tries = (self._at(self._rng.random(self.problem.n)) for _ in range(_RANDOM_TRIES))
        return next(filter(None, tries), None)

    def _at(self, shares: Floats) -> Proposal | None:
        lower, upper, half = *self.problem.box, self.problem.integer / 2
        x = self._proposer.settled(
            lower - half + shares * (upper - lower + 2 * half), self._awaited
        )
        return None if x is None else (np.array(x), None)

    def _from_surrogates(self) -> Proposal | None:
        if not (leader := self._leader):
            return None
        if leader.is_mending and (proposal := self._refine(leader, self._awaited)):
            return proposal
        shares = _HOPEFUL.copy()
        shares[-1] *= len(self._samples) >= _DESIGNS_BEFORE_RIVALS * self._design_size
        shares = leader.promise * shares + (1 - leader.promise) * _SPENT
        self._credits += shares / shares.sum()
        for arm in np.argsort(-self._credits, kind="stable"):
            proposal = (self._refine, self._explore, self._rivals.propose)[arm](
                leader, self._awaited
            )
            self._credits[arm] -= 1
            if proposal:
                break
        self._credits -= self._credits.mean()
        return proposal

    def _refine(self, leader: Region, awaited: Floats) -> Proposal | None:
        return None if (x := leader.propose(awaited)) is None else (x, leader.learn)

    def _explore(self, leader: Region, awaited: Floats) -> Proposal | None:
        samples, box = self._samples, self.problem.box
        if self._whole.is_stale(awaited):
            count = max(MOST_POINTS, 2 * samples.columns.size)
            self._whole.fit(samples.spread_out(count), leader.centre, awaited)
        level = leader.level - _MARGIN * samples.spread
        forecast = self._whole.forecast(leader.centre, level, awaited)
        x, descents = self._evaluator.store.x(leader.centre), self._tools.descents
        found = self._proposer.best(forecast, x, box, box, awaited, 1, _SAMPLES, descents)
        return found and (np.array(found[0]), None)
