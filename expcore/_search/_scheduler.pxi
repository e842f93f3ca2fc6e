"""Shares Step 1's evaluations among the partition and the local searches.

A turn leaves a search in debt by what it spent: its evaluations, and as many more as its
arithmetic is worth. Each pays its debt off at the rate of its share, and the first to be clear
goes next. Nothing depends on the budget or on the time.

The first search may claim a `least_share` of the evaluations, as the penalty path and the
surrogates do. It and the partition then take short turns, and what is left is shared as above.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from expcore._base._blocks cimport Arena, zeros
from expcore._base._vectors cimport clamp
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport f_of, has_rows, value_to_beat
from expcore._functions._tape cimport Tape

# A search that gains at every turn gets this many times its prior share, on top of it.
cdef const double SUCCESS_BONUS = 8
# The part of a search's success rate that one more turn leaves standing.
cdef const double SUCCESS_DECAY = 0.7
# Whatever the others gain, the partition gets this part of the turns. Convergence rests on it.
cdef const double LEAST_PARTITION_SHARE = 0.04
# Under rows the partition seldom pays. Its share halves once it has spent this many costly
# evaluations for each variable with no reward above the second figure.
cdef const double PATIENCE = 10, LEAST_REWARD = 0.01
# More turns follow the shares better, in smaller batches.
cdef const Py_ssize_t TURNS_PER_CALL = 8
# A turn has two points a variable, and a batch of trials.
cdef const Py_ssize_t SPARE_EVALUATIONS = 8
# A turn among known points costs time, so this part of it is charged.
cdef const Py_ssize_t LEAST_CHARGE_DIVISOR = 4
# Gains dwindle as a run converges, so a turn earns in full with a quarter of the usual gain, or
# by repairing a quarter of the violation.
cdef const double REWARD_SCALE = 4
cdef const double ROUNDING = 1e-13  # of f; so small a gain earns nothing
# The warm-up, in evaluations for each variable. Before it, a budget may end too soon for the slow
# searches to pay. After it, they have their full weight.
cdef const double WARM_UP_START = 20, WARM_UP_END = 70
# The cost of an evaluation, in units of arithmetic. A black box is taken to be costly. A tape tells
# its cost: so much for a call, and so much for each node.
cdef const double BLACK_BOX_COST = 1e5, CALL_COST = 200, NODE_COST = 0.2
# While a run gains, even a tape's evaluation costs this much, as the budget counts it. That ends
# once the arithmetic since the last clear gain is `STALE_FACTOR` times that before it, plus
# `STALE_ARITHMETIC`.
cdef const double COST_WHILE_GAINING = 2e4, STALE_FACTOR = 2, STALE_ARITHMETIC = 1e6
cdef const double CLEAR_GAIN = 1e-5  # of f


cdef double warm_up(Evaluator evaluator) noexcept nogil:
    cdef double per_variable = <double>evaluator.caller.nfev / evaluator.n
    return clamp((per_variable - WARM_UP_START) / (WARM_UP_END - WARM_UP_START), 0, 1)


cdef double least_evaluation_cost(Evaluator evaluator) except -1:
    """In arithmetic. Only a tape tells its cost."""
    cdef double cost = CALL_COST
    for function in evaluator.caller.functions:
        if not isinstance(function, Tape):
            return BLACK_BOX_COST
        cost += (<Tape>function).size * NODE_COST
    return cost


cdef struct Account:
    double debt        # evaluations
    double success     # from 0 to 1: how well its latest turns went
    double share
    double unrewarded  # costly evaluations since its last reward
    bint is_idle


@cython.final
cdef class Scheduler(Arena):
    """The first turns go to `searches` in their order, and then to the partition."""

    cdef Evaluator evaluator
    cdef list searches                   # the partition is the last
    cdef Account* accounts
    cdef Py_ssize_t least_turn
    # Beside a least share: the evaluations that the partition has had, and the others are owed.
    cdef double partition_had, owed
    cdef double usual_gain, least_cost
    cdef double gained_value, gained_at  # the value and the arithmetic at the last clear gain

    def __init__(self, Evaluator evaluator, Py_ssize_t free, partition, searches):
        self.evaluator, self.searches = evaluator, [*searches, partition]
        self.accounts = <Account*>zeros(&self.blocks, len(self.searches) * sizeof(Account))
        self.least_turn = 2 * free + SPARE_EVALUATIONS
        self.least_cost = least_evaluation_cost(evaluator)
        self.gained_value = INFINITY
        self.partition_had = partition.least_share * evaluator.caller.nfev

    def spend(self, Py_ssize_t effort):
        """Give turns until `effort` evaluations are spent or no search has anything to do."""
        first, partition = self.searches[0], self.searches[len(self.searches) - 1]
        cdef long long before, spent
        cdef double share
        while effort > 0:
            before = self.evaluator.caller.nfev
            share = 0 if first is partition else getattr(first, "least_share", 0)
            if not share:
                self.share_out(effort)
                return
            if partition.is_exhausted:
                return
            if self.owed > partition.least_effort:
                self.share_out(partition.least_effort)
                self.owed -= max(self.evaluator.caller.nfev - before, partition.least_effort)
            elif self.partition_had + partition.turn <= partition.least_share * before:
                partition.advance(partition.turn)
                self.partition_had += max(self.evaluator.caller.nfev - before, partition.turn)
            else:
                first.advance(first.turn)
            spent = self.evaluator.caller.nfev - before
            self.owed += (1 - share) * spent
            effort -= max(spent, first.turn)

    cdef int share_out(self, Py_ssize_t effort) except -1:
        cdef Py_ssize_t k, spent, turn = max(self.least_turn, effort // TURNS_PER_CALL)
        if len(self.searches) == 1:
            self.searches[0].advance(effort)
            return 0
        for k in range(len(self.searches)):
            self.accounts[k].is_idle = False
        while effort > 0:
            k = self.next_in_line()
            if k < 0:
                break
            spent = self.give_turn(k, turn)
            effort -= spent
        return 0

    cdef Py_ssize_t next_in_line(self) except -2:
        """Let the searches pay off their debts, until one that is not idle has done so."""
        cdef Py_ssize_t k, first = -1, count = len(self.searches)
        cdef double total = 0, wait = INFINITY
        cdef Account* account
        for k in range(count):
            account = self.accounts + k
            account.share = <double>self.searches[k].weight * (1 + SUCCESS_BONUS * account.success)
            if k == count - 1 and has_rows(self.evaluator):
                account.share /= 1 + account.unrewarded / (PATIENCE * self.evaluator.n)
            total += account.share
            if k == count - 1:
                account.share = max(account.share, LEAST_PARTITION_SHARE * total)
            if account.share and not account.is_idle and account.debt / account.share < wait:
                first, wait = k, account.debt / account.share
        if first >= 0:
            for k in range(count):
                account = self.accounts + k
                account.debt = max(account.debt - wait * account.share, 0.0)
        return first

    cdef Py_ssize_t give_turn(self, Py_ssize_t k, Py_ssize_t turn) except -1:
        """Return the evaluations that it is charged."""
        cdef Account* account = self.accounts + k
        cdef long long first = self.evaluator.caller.nfev
        cdef double arithmetic = arithmetic_of(self.evaluator)
        cdef Py_ssize_t spent, incumbent = self.evaluator.best
        self.evaluator.caller.worth = self.evaluation_cost()
        self.searches[k].advance(turn)
        spent = self.evaluator.caller.nfev - first
        account.is_idle = not spent
        cdef double reward = self.reward(incumbent)
        account.unrewarded += spent * self.evaluator.caller.worth / BLACK_BOX_COST
        if reward > LEAST_REWARD:
            account.unrewarded = 0
        if spent:
            account.success += (1 - SUCCESS_DECAY) * (reward - account.success)
        spent = max(spent, turn // LEAST_CHARGE_DIVISOR)
        account.debt = (
            spent + (arithmetic_of(self.evaluator) - arithmetic) / self.evaluator.caller.worth
        )
        return spent

    cdef double evaluation_cost(self) noexcept nogil:
        cdef double arithmetic = arithmetic_of(self.evaluator)
        cdef double value = value_to_beat(self.evaluator.store, self.evaluator.best)
        if value == INFINITY or value < self.gained_value - CLEAR_GAIN * fabs(value):
            self.gained_value, self.gained_at = value, arithmetic
        cdef double stale = (
            (arithmetic - self.gained_at) / (STALE_FACTOR * self.gained_at + STALE_ARITHMETIC)
        )
        return max(self.least_cost, COST_WHILE_GAINING / (1 + stale**4))

    cdef double reward(self, Py_ssize_t before) noexcept nogil:
        """From 0 to 1: the incumbent's gain, beside the latest gains of any search."""
        cdef Py_ssize_t after = self.evaluator.best
        cdef const double* violations = self.evaluator.store.violations
        cdef double gain, usual
        if before == after:
            return 0
        if violations[before] > 0:
            return clamp(REWARD_SCALE * (1 - violations[after] / violations[before]), 0, 1)
        gain = 0.5 * f_of(self.evaluator.store, before) - 0.5 * f_of(self.evaluator.store, after)
        if not ROUNDING * fabs(f_of(self.evaluator.store, after)) < gain < INFINITY:
            return 0
        usual = self.usual_gain if self.usual_gain else gain
        self.usual_gain = sqrt(usual) * sqrt(gain)
        return min(1.0, gain / usual * REWARD_SCALE)
