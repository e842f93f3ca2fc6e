"""One run: iterates the driver until something ends it, and builds the result."""

import logging
import math
from collections.abc import Callable

from scipy.optimize import OptimizeResult

from expcore._caller import Stop
from expmip._base._callback import Observer
from expmip._base._machine import fills_memory
from expmip._exp._driver import StepOne, exp_iterations
from expmip._exp._result import Status, attach_result, build_result, is_proved
from expmip._exp._state import Context
from expmip._hosting._host import Host
from expmip._hosting._progress import Standing
from expmip._local._rounding import Rounder

_log = logging.getLogger("expmip")
# With no solution in an invented box, it grows each time the evaluations double past this.
_PATIENCE_PER_VARIABLE = 200


class Run:
    def __init__(
        self,
        context: Context,
        new_step_one: Callable[[], StepOne],
        callback: Observer | None,
        host: Host,
    ) -> None:
        self._host = host
        self._context, self._new_step_one, self._callback = context, new_step_one, callback
        self._step_one: StepOne | None = None
        self._trace: list[OptimizeResult] = []
        self._widen_at = _PATIENCE_PER_VARIABLE * context.problem.n

    def result(self) -> OptimizeResult:
        """Run to the end."""
        self._host.follow(self._standing)
        try:
            status = self._status()
        except BaseException as error:
            if self._context.evaluator.best >= 0:
                self._context.judge.review()
                attach_result(error, self.snapshot(Status.INTERRUPTED))
            raise
        self._context.judge.review()
        proof = self._proof()
        result = self.snapshot(status if proof is None else proof)
        _log.info("%s f = %s after %d evaluations", result.message, result.fun, result.nfev)
        return result

    @property
    def parts(self) -> tuple[Context, StepOne | None]:
        return self._context, self._step_one

    def _status(self) -> Status:
        context = self._context
        try:
            while True:
                try:
                    return self._iterate()
                except Stop as stop:
                    status = Status[stop.args[0].upper()]
                context.judge.review()
                # A limit can cut short the very batch that reaches the target.
                if context.evaluator.reached_target:
                    return Status.F_TARGET
                if status != Status.F_TARGET:  # else the point met a tolerance that was too loose
                    return status
        except RuntimeError as error:
            original = _escaped_stop_iteration(error)
            if original is None:
                raise
            raise original from original.__cause__
        finally:
            self._host.wind_up(context, self._standing)

    def _standing(self) -> Standing:
        sign, value = self._context.problem.origin.sign, self._context.evaluator.best_value
        bound = min(self._dual_bound, value)
        return Standing(sign * value + 0.0, sign * bound + 0.0, self._context.merit.eps)

    @property
    def _dual_bound(self) -> float:
        bound = self._searched_bound
        return bound if bound == -math.inf else min(bound, self._context.judge.least_in_doubt)

    @property
    def _searched_bound(self) -> float:
        """A bound on the points that the search has not yet evaluated, or has found feasible."""
        problem, best_value = self._context.problem, self._context.evaluator.best_value
        if (problem.infeasible or problem.origin.proved_infeasible) and best_value == math.inf:
            return math.inf
        if problem.origin.constant_objective and best_value < math.inf:
            return best_value
        # A bound that rests on an invented box is no proof.
        if self._step_one is None or (problem.invented.any and self._step_one.confined):
            return -math.inf
        return self._step_one.dual_bound

    def _proof(self) -> Status | None:
        bound = self._dual_bound
        if is_proved(self._context, bound):
            return Status.OPTIMAL
        return Status.INFEASIBLE if bound == math.inf else None

    def snapshot(self, status: Status) -> OptimizeResult:
        return build_result(self._context, status, self._dual_bound, self._trace)

    def _iterate(self) -> Status:
        context = self._context
        if not context.store.count:
            self._evaluate_first_point()
        if context.problem.infeasible and self._dual_bound == math.inf:
            return Status.INFEASIBLE
        while True:
            self._step_one = step_one = self._new_step_one()
            for record in exp_iterations(context, step_one, Rounder(context)):
                if context.judge.is_due or self._searched_bound > -math.inf:
                    context.judge.inquire()
                standing = self._standing()
                record.update(fun=standing.fun, dual_bound=standing.dual_bound)
                self._trace.append(record)
                _log.debug(
                    "iteration %d: %d evaluations, %s", len(self._trace), record.nfev, standing
                )
                if self._callback_says_stop():
                    return Status.CALLBACK
                if step_one.confined and self._grow_box(step_one.finished):
                    break
                if step_one.finished or self._proof() is not None:
                    return Status.EXHAUSTED
                if _fills_memory(context):
                    return Status.MEMORY
                context.evaluator.caller.check_clock()

    def _evaluate_first_point(self) -> None:
        context = self._context
        try:
            context.evaluator.id(context.problem.first_point)
        finally:
            if context.store.count:
                context.judge.guess()

    def _callback_says_stop(self) -> bool:
        if self._callback is None:
            return False
        try:
            return bool(self._callback(self.snapshot(Status.RUNNING)))
        except StopIteration:
            return True

    def _grow_box(self, searched_out: bool) -> bool:
        context, problem = self._context, self._context.problem
        evaluator, invented = context.evaluator, problem.invented
        if not invented.any:
            return False
        grew = invented.cover(context.store.x(evaluator.best))
        if searched_out or (evaluator.best_value == math.inf and evaluator.nfev > self._widen_at):
            self._widen_at = 2 * evaluator.nfev
            grew |= invented.widen()
        if grew:
            problem.lower, problem.upper = invented.box()
            evaluator.set_box(*problem.box)
        return grew


def _escaped_stop_iteration(error: RuntimeError) -> StopIteration | None:
    """The user's StopIteration, if one of our generators turned it into `error` (PEP 479)."""
    cause = error.__cause__
    if isinstance(cause, StopIteration) and cause.__traceback__ is not None:
        module = cause.__traceback__.tb_frame.f_globals.get("__name__", "")
        return cause if module.startswith("expmip.") else None
    return None


def _fills_memory(context: Context) -> bool:
    point_bytes = 18 * context.store.n + 8 * context.store.width + 96
    return fills_memory(point_bytes * context.store.count)
