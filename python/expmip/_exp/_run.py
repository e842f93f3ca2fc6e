"""One run: iterates the driver until something ends it, and builds the result."""

import contextlib
import logging
import math
from collections.abc import Callable
from functools import partial

from scipy.optimize import OptimizeResult

from expcore._evaluation._caller import Limit, Stop
from expcore._evaluation._store import Store
from expmip._base._callback import Observer
from expmip._base._history import Trace
from expmip._base._limits import NO_BUDGET
from expmip._base._machine import fills_memory
from expmip._base._status import Standing, Status, attach_result
from expmip._base._warnings import warn
from expmip._exp._driver import Exp, StepOne
from expmip._exp._fractions import Fractions
from expmip._exp._gradient_check import GradientCheck
from expmip._exp._repeats import Repeats
from expmip._exp._result import REASONS, build_result, history_of, is_closed
from expmip._exp._state import RunState

_log = logging.getLogger("expmip")
# With no solution in an invented box, it grows each time the evaluations double past this.
_PATIENCE_PER_VARIABLE = 200
_STATUSES = {
    Limit.MAXFUN: Status.MAXFUN,
    Limit.MAXTIME: Status.MAXTIME,
    Limit.F_TARGET: Status.F_TARGET,
    Limit.MEMORY: Status.MEMORY,
    Limit.MAXNODES: Status.MAXNODES,
    Limit.CALLBACK: Status.CALLBACK,
}
_CONTRADICTED = (
    "The bound contradicts x, so nothing is proved. The likely cause is that x is feasible, or "
    "has its value, only through a rounding error."
)
# An iteration ends after so many evaluations, or this share of the run's, even in mid-search.
_LONGEST_ITERATION, _LONGEST_SHARE = 24, 0.25
# What a point costs in the store and in the partition, which both grow in steps.
_BYTES_PER_VARIABLE, _BYTES_PER_SLOPE, _BYTES_PER_VALUE, _BYTES_PER_POINT = 18, 10, 8, 96


class Run:
    """`state` and `step_one` may be read, though not changed, at any pause and after the end."""

    def __init__(
        self,
        state: RunState,
        new_step_one: Callable[[RunState], StepOne],
        callback: Observer | None,
        keeps_history: bool = False,
        repeats: Repeats | None = None,
        forgives_jac: bool = False,
    ) -> None:
        self.state, self._new_step_one, self._callback = state, new_step_one, callback
        self.step_one: StepOne | None = None
        self.status = Status.RUNNING  # why the search has ended
        self._keeps_history, self._repeats = keeps_history, repeats
        self._fractions = Fractions(state.problem, state.evaluator)
        self._gradient_check = GradientCheck(state.problem, state.evaluator)
        self._forgives_jac, self._has_begun = forgives_jac, False
        self._distrust: list[str] = []
        self._exp: Exp | None = None
        self._checks: list[Callable[[bool], bool]] = []
        self._finishers: list[Callable[[], None]] = []
        self._trace: list[OptimizeResult] = []
        self._widen_at = _PATIENCE_PER_VARIABLE * state.problem.n

    def forgo_proofs(self, reason: str) -> None:
        """For when some values cannot be trusted. The reason goes into the message."""
        self._distrust.append(reason)

    def add_check(self, check: Callable[[bool], bool]) -> None:
        """Call `check(is_last)` after each iteration and at the end, until it returns True."""
        self._checks.append(check)

    def _run_checks(self, is_last: bool) -> None:
        self._checks = [check for check in self._checks if not check(is_last)]

    def at_end(self, finisher: Callable[[], None]) -> None:
        """Call this once the search is over, however it ends, and before the result is built."""
        self._finishers.append(finisher)

    @property
    def has_point(self) -> bool:
        """Whether there is anything for `snapshot` to report."""
        return self.state.evaluator.best >= 0

    def result(self) -> OptimizeResult:
        """Run to the end, or to the `Stop` that asks for a restart."""
        try:
            self.status = self._status()
            self._run_checks(is_last=True)
        except Stop:
            raise
        except BaseException as error:
            if self.has_point:
                attach_result(error, self.conclude(Status.INTERRUPTED))
            raise
        result = self.conclude(self.status)
        _log.info("%s f = %s after %d evaluations", result.message, result.fun, result.nfev)
        return result

    def conclude(self, status: Status, reason: str | None = None) -> OptimizeResult:
        """The result of a search that is over. A proof replaces the status, if it has ended."""
        self.state.judge.review()
        has_ended = status != Status.INTERRUPTED and reason is None
        proof = self._proof(self._dual_bound) if has_ended else None
        return self.snapshot(status if proof is None else proof, reason)

    def _status(self) -> Status:
        state = self.state
        try:
            while True:
                try:
                    return self._iterate() if self._repeats is None else self._race(self._repeats)
                except Stop as stop:
                    if stop.limit == Limit.FRACTION:
                        self._fractions.give_up_after_error()
                        continue
                    if stop.limit == Limit.RESTART:
                        self._finishers.clear()
                        raise
                    status = _STATUSES[stop.limit]
                state.judge.review()
                # A limit can cut short the very batch that reaches the target.
                if state.runaway.proves_unbounded() or state.evaluator.reached_target:
                    return Status.F_TARGET
                if status != Status.F_TARGET:  # else the point met a tolerance that was too loose
                    return status
        except RuntimeError as error:
            original = _escaped_stop_iteration(error)
            if original is None:
                raise
            raise original from original.__cause__
        finally:
            state.evaluator.alarm_at, state.evaluator.on_alarm = NO_BUDGET, None
            while self._finishers:
                self._finishers.pop(0)()

    def _race(self, repeats: Repeats) -> Status:
        """Search a noisy function, and spend what is left on the leading points."""
        try:
            status = self._iterate()
        except Stop as stop:
            if stop.limit != Limit.MAXFUN:
                raise
            status = Status.MAXFUN
        evaluator = self.state.evaluator
        evaluator.alarm_at = NO_BUDGET
        if status not in (Status.MAXFUN, Status.EXHAUSTED):
            return status
        repeats.begin_closing()
        while not repeats.reached_target:
            before = evaluator.nfev
            repeats.race(before + max(_LONGEST_ITERATION, _LONGEST_SHARE * before))
            if evaluator.nfev == before:
                break
            if self._exp and self._report(self._exp.interim(), -math.inf):
                return Status.CALLBACK
        return Status.F_TARGET if repeats.reached_target else status

    def standing(self, bound: float | None = None) -> Standing:
        sign, value = self.state.problem.sign, self.state.evaluator.best_value
        bound = min(self._dual_bound if bound is None else bound, value)
        return Standing(sign * value + 0.0, sign * bound + 0.0, self.state.merit.eps)

    @property
    def _dual_bound(self) -> float:
        bound = self._searched_bound
        if bound == -math.inf or self.state.judge.stretches_an_equality:
            return -math.inf
        return min(bound, self.state.judge.doubts.least_value)

    @property
    def _searched_bound(self) -> float:
        """A bound on the points that the search has not yet evaluated, or has found feasible."""
        problem, best_value = self.state.problem, self.state.evaluator.best_value
        model = problem.model
        if (problem.infeasible or (model and model.proved_infeasible)) and best_value == math.inf:
            return math.inf
        if self._repeats or self._distrust:
            return -math.inf
        if model and model.constant_objective and best_value < math.inf:
            return best_value
        # A bound that rests on an invented box is no proof.
        if self.step_one is None or (problem.invented.any and self.step_one.confined):
            return -math.inf
        return -math.inf if self._is_contradicted else self.step_one.dual_bound

    @property
    def _is_contradicted(self) -> bool:
        """Whether the incumbent lies outside what Step 1's bound covers, which voids the bound."""
        value = self.state.evaluator.best_value
        if self.step_one is None or not math.isfinite(value):
            return False
        return self.step_one.dual_bound > value + self.state.options.gap(value)

    def _proof(self, bound: float) -> Status | None:
        if is_closed(self.state, bound) and self.state.judge.accepts_incumbent():
            return Status.OPTIMAL
        return Status.INFEASIBLE if bound == math.inf else None

    def snapshot(self, status: Status, reason: str | None = None) -> OptimizeResult:
        """The result as things stand. `reason` replaces the usual sentence for the status."""
        notes = [*self._fractions.notes, *(self.step_one.notes if self.step_one else ())]
        reason, notes = reason or REASONS[status], notes + self._distrust
        if self._is_contradicted:
            notes.append(_CONTRADICTED)
        repeats = self._repeats
        with repeats.choosing() if repeats else contextlib.nullcontext():
            result = build_result(self.state, status, reason, self._dual_bound, notes, self._trace)
            if repeats:
                value, result.fun_stderr = repeats.draws.estimate(self.state.evaluator.best)
                result.fun, result.trace = self.state.problem.sign * value + 0.0, Trace(self._trace)
        if self._keeps_history:
            result.history = history_of(self.state)
        return result

    def _iterate(self) -> Status:
        state = self.state
        state.evaluator.alarm_at = NO_BUDGET
        if not self._has_begun:
            self._begin()
        if self._dual_bound == math.inf:
            return Status.INFEASIBLE
        if self._repeats and self._repeats.confirms_target():
            return Status.F_TARGET
        self._review_functions()
        while True:
            self.step_one = step_one = self._new_step_one(state)
            self._exp = exp = Exp(state, step_one)
            state.evaluator.on_alarm = partial(self._end_in_mid_search, exp)
            self._set_alarm()
            for record in exp.iterations():
                state.evaluator.alarm_at = NO_BUDGET
                if self._repeats:
                    self._repeats.check_leaders()
                    if self._repeats.confirms_target():
                        return Status.F_TARGET
                if state.judge.is_due or (bound := self._searched_bound) > -math.inf:
                    state.judge.inquire()
                    bound = self._dual_bound
                if self._report(record, bound):
                    return Status.CALLBACK
                if bound == -math.inf and state.runaway.proves_unbounded():
                    return Status.F_TARGET
                if self._review_functions():
                    break
                finished = step_one.finished
                if step_one.confined and self._grow_box(finished):
                    break
                if finished or self._proof(bound) is not None:
                    return Status.EXHAUSTED
                if _fills_memory(state.evaluator.store):
                    return Status.MEMORY
                state.evaluator.caller.check_clock()
                self._set_alarm()

    def _review_functions(self) -> bool:
        """Whether they have proved unfit for fractions or for `jac`, so that Step 1 starts anew."""
        gave_up = self._fractions.review()
        if not (complaint := self._gradient_check.complaint()):
            return gave_up
        if not self._forgives_jac:
            raise ValueError(complaint)
        warn(f"{complaint}. The run goes on without it", RuntimeWarning)
        self.state.evaluator.has_gradient = False
        return True

    def _begin(self) -> None:
        """Evaluate the starts. Without x0, the best known point stands in for the centre."""
        problem, evaluator = self.state.problem, self.state.evaluator
        store, self._has_begun = evaluator.store, True
        try:
            if evaluator.reached_target:
                raise Stop(Limit.F_TARGET)
            has_worked = evaluator.best >= 0 and store.violation(evaluator.best) < math.inf
            if problem.has_x0 or not has_worked:
                evaluator.starts = evaluator.ids(problem.starts).tolist()
        finally:
            if store.count:
                self.state.judge.guess()
            starts = {*evaluator.starts, evaluator.best} - {-1}
            evaluator.starts = sorted(starts, key=lambda k: (store.violation(k), store.f(k), k))

    def _set_alarm(self) -> None:
        evaluator = self.state.evaluator
        if self.step_one and self.step_one.has_long_turns:
            longest = max(_LONGEST_ITERATION, int(_LONGEST_SHARE * evaluator.nfev))
            evaluator.alarm_at = evaluator.nfev + longest

    def _end_in_mid_search(self, exp: Exp) -> None:
        if self._report(exp.interim(), self._dual_bound):
            raise Stop(Limit.CALLBACK)
        self._set_alarm()

    def _report(self, record: OptimizeResult, bound: float) -> bool:
        """Keep an iteration's record. Return whether the callback says stop."""
        self._run_checks(is_last=False)
        standing = self.standing(bound)
        record.update(fun=standing.fun, dual_bound=standing.dual_bound)
        self._trace.append(record)
        _log.debug("iteration %d: %d evaluations, %s", len(self._trace), record.nfev, standing)
        if self._callback is None:
            return False
        try:
            return bool(self._callback(self.snapshot(Status.RUNNING)))
        except StopIteration:
            return True

    def _grow_box(self, searched_out: bool) -> bool:
        evaluator, box = self.state.evaluator, self.state.box
        if not box.problem.invented.any:
            return False
        grew = box.cover(evaluator.store.x(evaluator.best))
        if searched_out or (evaluator.best_value == math.inf and evaluator.nfev > self._widen_at):
            self._widen_at = 2 * evaluator.nfev
            grew |= box.widen()
        return grew


def _escaped_stop_iteration(error: RuntimeError) -> StopIteration | None:
    """The user's StopIteration, if one of our generators turned it into `error` (PEP 479)."""
    cause = error.__cause__
    if isinstance(cause, StopIteration) and cause.__traceback__ is not None:
        module = cause.__traceback__.tb_frame.f_globals.get("__name__", "")
        return cause if module.startswith("expmip.") else None
    return None


def _fills_memory(store: Store) -> bool:
    each = _BYTES_PER_VARIABLE * store.n + _BYTES_PER_VALUE * store.width + _BYTES_PER_POINT
    return fills_memory((each + _BYTES_PER_SLOPE * store.slope_count) * store.count)
