"""Small random problems of the kinds that cuts for integers act on, with enumerated optima.

`python tests/support/mixed_problems.py 0 1000` audits those with the seeds 0 to 999.
"""

import itertools
import sys
from collections import Counter

import numpy as np
from audit import audited, hurried
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import expmip


def _decimals(rng, low, high, shape):
    return rng.uniform(low, high, shape).round(rng.integers(0, 3))


def _lattice(values, fun, matrix, lower, upper):
    """The best few points. A row's rounding is excused, as the solver excuses it."""
    points = np.array(list(itertools.product(*values)), float)
    levels = points @ matrix.T
    points = points[((lower - 1e-9 <= levels) & (levels <= upper + 1e-9)).all(axis=1)]
    return sorted(points, key=fun)[:3]


def knapsacks(rng):
    """In general integers and a listed variable, with a range and perhaps an equality."""
    lows = rng.integers(-2, 2, 6)
    values = [range(low, low + rng.integers(2, 5)) for low in lows] + [[0, 0.4, 1]]
    matrix, costs = _decimals(rng, -4, 9, (3, 7)), _decimals(rng, -9, 3, 7)
    levels = matrix @ [rng.choice(each) for each in values]
    lower, upper = levels - [np.inf, 6.5, rng.choice([0, 9])], levels + np.array([2.3, 1, 0])
    fun = lambda x: costs @ x + 0.3 * x[0] * x[1]  # noqa: E731
    keywords = {
        "bounds": [(min(each), max(each)) for each in values],
        "integrality": np.arange(7) < 6,
        "discrete": {6: values[6]},
        "constraints": LinearConstraint(matrix, lower, upper),
    }
    return fun, keywords, _lattice(values, fun, matrix, lower, upper)


def binary_products(rng):
    """With a few conflicts, from which cliques follow."""
    weights = np.triu(_decimals(rng, -5, 5, (9, 9)) * (rng.random((9, 9)) < 0.6), 1)
    gains, matrix = weights.sum(axis=0) / 2 + weights.sum(axis=1) / 2 + 0.3, np.zeros((5, 9))
    for row in matrix:
        row[rng.choice(5, 2, replace=False)] = 1
    fun = lambda x: x @ weights @ x - gains @ x  # noqa: E731
    keywords = {"bounds": [(0, 1)] * 9, "integrality": True}
    keywords["constraints"] = LinearConstraint(matrix, ub=1)
    return fun, keywords, _lattice([(0, 1)] * 9, fun, matrix, -np.inf, 1)


def _switched(rng, flows_for):
    """Five flows, each 0 or within its range, that must meet a demand."""
    least, most = _decimals(rng, 0, 2, 5), _decimals(rng, 3, 9, 5)
    one, demand = np.eye(5), round(rng.uniform(0.3, 0.7) * most.sum(), 1)
    rows = [
        LinearConstraint(np.c_[one, -one * rng.choice([most, most + 40])], ub=0),
        LinearConstraint(np.c_[one, -one * least], lb=0),
        LinearConstraint(np.repeat([1, 0], 5), demand, demand),
    ]
    keywords = {
        "bounds": np.c_[np.zeros(10), np.r_[most, np.ones(5)]],
        "integrality": np.arange(10) >= 5,
        "constraints": rows,
    }
    switches = np.array(list(itertools.product([0, 1], repeat=5)))
    able = switches[(switches @ least <= demand) & (demand <= switches @ most)]
    return keywords, [np.r_[flows_for(on * least, on * most, demand), on] for on in able]


def fixed_charges(rng):
    prices, charges = _decimals(rng, 1, 4, 5), _decimals(rng, 3, 20, 5)

    def flows_for(low, high, demand):
        return linprog(prices, A_eq=np.ones((1, 5)), b_eq=[demand], bounds=np.c_[low, high]).x

    keywords, points = _switched(rng, flows_for)
    fun = lambda x: prices @ x[:5] + charges @ x[5:]  # noqa: E731
    return fun, keywords, sorted(points, key=fun)[:3]


def units(rng):
    """With convex costs, and a nonlinear row that never binds."""
    weights, charges = _decimals(rng, 1, 3, 5), _decimals(rng, 3, 30, 5)

    def flows_for(low, high, demand):
        below, above = 0, 100
        for _ in range(60):
            flows = np.clip((price := (below + above) / 2) / weights, low, high)
            below, above = (price, above) if flows.sum() < demand else (below, price)
        return flows

    keywords, points = _switched(rng, flows_for)
    keywords["constraints"].append(NonlinearConstraint(lambda x: x[0] * x[6], -np.inf, 20))
    fun = lambda x: weights @ x[:5] ** 2 + charges @ x[5:]  # noqa: E731
    return fun, keywords, sorted(points, key=fun)[:3]


KINDS = knapsacks, binary_products, fixed_charges, units


def audit(seed):
    """Solves one under the audit, checks its optimum, and returns the counts of checks."""
    fun, keywords, best = KINDS[seed % len(KINDS)](np.random.default_rng(seed))
    with hurried(), audited(best) as counts:
        result = expmip.minimize(fun, method="abb", polish=seed // len(KINDS) % 3 == 2, **keywords)
    least = fun(best[0])
    assert result.certified and result.dual_bound <= least + 1e-7, (seed, result, least)
    assert abs(result.fun - least) <= 2e-4 * abs(least) + 1e-4, (seed, result, least)
    return counts


if __name__ == "__main__":
    totals = sum(map(audit, range(int(sys.argv[1]), int(sys.argv[2]))), Counter())
    print(dict(sorted(totals.items())))
