"""CMA-ES with margin, restarted with ever larger populations, for problems with bounds alone.

The rates and weights are those of Hansen's tutorial (arXiv:1604.00772, Table 1). Both paths
are kept in z's coordinates, as in Beyer and Sendhoff's MA-ES. A generation is one batch.
"""

cimport cython
from libc.math cimport INFINITY, exp, fabs, log, pow, sqrt
from libc.stdlib cimport free

from expcore._base._heap cimport Heap, pop, push
from expcore._base._rounding cimport nearest_even
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport Turn, f_of, goes_on, turn_of, x_of
from expcore._search._search cimport Search, Starts, warm_up

import numpy as np

include "_gaussian.pxi"

# It needs many generations to pay, and then copes with the most kinds of function.
cdef const double WEIGHT = 16
cdef const double FIRST_SIGMA = 0.4  # in half-widths: a run's first samples cover much of the box
# A larger population sees past more local minima, but converges later. So it grows by this
# factor at each restart, and after so many runs it is small again.
cdef const double GROWTH = 1.5
cdef const Py_ssize_t RUNS_PER_CYCLE = 8
# The first population, in multiples of the customary 4 + 3 ln n, and what is added if all the
# variables are integers. Rounding acts as noise, which a larger population averages out.
cdef const double POPULATION = 1.25, POPULATION_FOR_INTEGERS = 2
cdef const Py_ssize_t REQUESTS_PER_EVALUATION = 3
# Half again the tutorial's rates, which are set for longer runs.
cdef const double LEARNING_SPEED = 1.5
cdef const double MOST_LEARNT = 0.9  # of the covariance in one generation, which keeps it definite
# The share by which a run on integers alone has a shorter history than a continuous one, which
# can seem stalled for long while it learns a valley's shape.
cdef const double INTEGER_CUT = 0.6
# L is updated a generation later for each so many variables: that takes cubic time, but until then
# the samples do not profit from M.
cdef const Py_ssize_t VARIABLES_PER_DELAY = 24
# A run ends after this many histories with no gain. More would leave less for the next run.
cdef const Py_ssize_t STALLED_HISTORIES = 3
cdef const double LEAST_SIGMA = 1e-100, MOST_SIGMA = 1e100  # far from underflow and overflow
# It also ends once a history's values differ by just this share of their size, which is about
# their rounding, or by this share of their distance from the incumbent's.
cdef const double CONVERGED = 1e-14, TOO_SLOW = 0.05


@cython.final
cdef class Cma(Search):
    name = "cma"

    cdef Starts starts
    cdef Py_ssize_t runs
    cdef Gaussian gaussian
    cdef bint running
    cdef Py_ssize_t best           # of this run, or −1
    cdef long long generation
    cdef double least_median       # of its generations
    cdef long long improved_at     # the last generation to better either
    cdef double[::1] history       # a ring of the latest generations' least values
    cdef double[::1] path          # p_c
    cdef double[::1] sigma_path    # p_σ

    cdef Py_ssize_t population  # λ
    cdef double[::1] weights    # by rank; negative for the worse half
    cdef double mu_eff
    cdef double path_rate       # c_c
    cdef double rank_one_rate   # c_1
    cdef double rank_mu_rate    # c_μ
    cdef double decay           # the part of the covariance that a generation leaves standing

    # One generation.
    cdef double[:, ::1] points, zs
    cdef double[::1] member_weights  # each member's weight
    cdef Py_ssize_t[::1] ids
    cdef Py_ssize_t[::1] ranking     # its members, best first
    cdef double[::1] step            # the weighted mean of the better half's z
    cdef Heap heap                   # for sorting

    def __init__(self, Evaluator evaluator, Starts starts):
        Search.__init__(self, evaluator)
        self.starts, self.gaussian = starts, Gaussian(evaluator)
        self.path, self.sigma_path, self.step = np.zeros((3, self.gaussian.size))
        self.best = -1

    def __dealloc__(self):
        free(self.heap.entries)

    @property
    def weight(self):
        return WEIGHT * warm_up(self.evaluator)

    def advance(self, Py_ssize_t effort):
        """Spend about `effort` evaluations, or fewer if the run ends."""
        if not self.running:
            self.restart()
        Search.advance(self, effort)

    cdef int restart(self) except -1:
        cdef double n = self.gaussian.size, growth = pow(GROWTH, self.runs % RUNS_PER_CYCLE)
        cdef double multiple = POPULATION + POPULATION_FOR_INTEGERS * (self.gaussian.integers / n)
        cdef double blocks = nearest_even((4 + 3 * log(n)) * multiple * growth / BLOCK)
        cdef Py_ssize_t start, population = BLOCK * max(<Py_ssize_t>blocks, 1)
        self.starts.visit(self.best)
        start = self.starts.next()
        start = self.store.checked(self.evaluator.best if start < 0 else start)
        self.gaussian.reset(x_of(self.store, start), FIRST_SIGMA)
        if population != self.population:
            self.set_population(population)
        self.path[:] = 0
        self.sigma_path[:] = 0
        self.generation = self.improved_at = 0
        self.running, self.best, self.least_median = True, -1, INFINITY
        self.runs += 1
        return 0

    cdef int set_population(self, Py_ssize_t population) except -1:
        cdef double n = self.gaussian.size, mu_eff, speed
        self.population = population
        weights = np.log((population + 1) / 2.0 / np.arange(1, population + 1))
        good, bad = np.split(weights, [population // 2])
        self.mu_eff = mu_eff = good.sum() ** 2 / np.square(good).sum()
        self.path_rate = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        speed = LEARNING_SPEED if self.gaussian.stride else (n + 2) / 3  # a diagonal learns faster
        self.rank_one_rate = speed * 2 / ((n + 1.3) ** 2 + mu_eff)
        self.rank_mu_rate = min(
            MOST_LEARNT - self.rank_one_rate,
            speed * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff),
        )
        good /= good.sum()
        bad *= min(
            1 + self.rank_one_rate / self.rank_mu_rate,
            (1 - self.rank_one_rate - self.rank_mu_rate) / (n * self.rank_mu_rate),
        ) / -bad.sum()
        self.weights = weights
        self.decay = 1 - self.rank_one_rate - self.rank_mu_rate * weights.sum()
        generations = (10 + 30 * n / population) * (1 - INTEGER_CUT * self.gaussian.integers / n)
        self.history = np.empty(int(generations))
        self.points = np.empty((population, self.evaluator.n))
        self.zs = np.empty((population // BLOCK, BLOCK * self.gaussian.size))
        self.member_weights = np.empty(population)
        self.ids, self.ranking = np.empty((2, population), np.intp)
        return 0

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Turn turn = turn_of(self.evaluator, effort, REQUESTS_PER_EVALUATION)
        while self.running and goes_on(self.evaluator, turn):
            self.gaussian.draw(self.population, &self.points[0, 0], &self.zs[0, 0])
            self.evaluator.evaluate(&self.points[0, 0], self.population, &self.ids[0])
            self.sort()
            self.adapt()
            self.running = not self.should_restart()
        return 0

    cdef inline double value(self, Py_ssize_t point) noexcept nogil:
        return INFINITY if self.store.violations[point] > 0 else f_of(self.store, point)

    cdef int sort(self) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.population):
            push(&self.heap, self.value(self.ids[k]), k)
        for k in range(self.population):
            self.ranking[k] = pop(&self.heap).index
        return 0

    cdef void adapt(self) noexcept nogil:
        cdef Py_ssize_t i, k, n = self.gaussian.size
        cdef double gain = sqrt(self.path_rate * (2 - self.path_rate) * self.mu_eff)
        for i in range(n):
            self.step[i] = 0
        self.gaussian.decay_update(self.decay)
        for k in range(self.population):
            self.member_weights[self.ranking[k]] = self.weights[k]
            if self.weights[k] > 0:
                self.gaussian.note_bounds(&self.points[self.ranking[k], 0], self.weights[k])
        for k in range(self.population // BLOCK):
            self.gaussian.add_rank_mu(
                &self.zs[k, 0], &self.member_weights[k * BLOCK], self.rank_mu_rate, &self.step[0]
            )
        self.gaussian.move_mean(&self.step[0])
        if self.adapt_sigma() > 1.4 + 2.0 / (n + 1):
            gain = 0  # σ is catching up, and the shape should not do so too
        for i in range(n):
            self.path[i] = (1 - self.path_rate) * self.path[i] + gain * self.step[i]
        self.gaussian.add_rank_one(&self.path[0], self.rank_one_rate)
        self.generation += 1
        if self.generation % (1 + self.gaussian.stride // VARIABLES_PER_DELAY) == 0:
            self.gaussian.update_factor()
        self.gaussian.limit_deviations()

    cdef double adapt_sigma(self) noexcept nogil:
        """Return the σ path's length over what blind selection would give.

        A constrained variable has no say: its steps do not depend on σ.
        """
        cdef Py_ssize_t i, n = 0
        cdef double rate, gain, damping, length = 0
        for i in range(self.gaussian.size):
            n += not self.gaussian.is_constrained(i)
        if not n:
            return 1
        rate = (self.mu_eff + 2) / (n + self.mu_eff + 5)
        gain = sqrt(rate * (2 - rate) * self.mu_eff)
        for i in range(self.gaussian.size):
            self.sigma_path[i] = (1 - rate) * self.sigma_path[i] + gain * self.step[i]
            if not self.gaussian.is_constrained(i):
                length += self.sigma_path[i] * self.sigma_path[i]
        length = sqrt(length / n) / (1 - 0.25 / n + 1 / (21.0 * n * n))
        damping = 1 + rate + 2 * max(0, sqrt((self.mu_eff - 1) / (n + 1)) - 1)
        self.gaussian.sigma *= exp(min(rate / damping * (length - 1), 1))
        return length

    cdef bint should_restart(self) noexcept nogil:
        cdef Py_ssize_t k, fittest = self.ids[self.ranking[0]], length = self.history.shape[0]
        cdef double low = INFINITY, high = -INFINITY, best
        cdef double median = self.value(self.ids[self.ranking[self.population // 2]])
        if median < self.least_median:
            self.least_median, self.improved_at = median, self.generation
        if self.best < 0 or self.value(fittest) < self.value(self.best):
            self.best, self.improved_at = fittest, self.generation
        self.history[self.generation % length] = self.value(fittest)
        if self.generation - self.improved_at > STALLED_HISTORIES * length:
            return True
        if not LEAST_SIGMA < self.gaussian.sigma < MOST_SIGMA:
            return True
        if self.generation < length:
            return False
        for k in range(length):
            low, high = min(low, self.history[k]), max(high, self.history[k])
        best = self.value(self.best)
        return not high - low > max(
            CONVERGED * fabs(best), TOO_SLOW * (best - self.value(self.evaluator.best))
        )
