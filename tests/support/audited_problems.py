"""Seeded random problems for the audit. `python tests/audited_problems.py 0 2000` runs many."""

import sys
import warnings
from collections import Counter
from contextlib import nullcontext
from unittest import mock

import numpy as np
from audit import Unsound, audited, provoked
from random_expressions import EXPONENTS
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import expmip
from expcore._functions._tape import Op
from expmip._abb import _step
from expmip._formulas._tape_builder import TapeBuilder
from expmip._models._model import Model

OPERATIONS = [
    op for op in Op if Op.ADD <= op <= Op.LOG10
]  # tests/proofs/test_jumps.py has the rest


class RandomProblem:
    """Its operands often start or end at 0 or ±1, and its rows pass through a point of its box."""

    def __init__(self, seed):
        rng = self._rng = np.random.default_rng(seed)
        n = int(rng.integers(1, 5))
        self._builder = builder = TapeBuilder(n)
        kinds = rng.choice(["real", "whole", "listed"], n, p=[0.6, 0.3, 0.1])
        self._unit = 2.0 ** rng.choice([0] * 8 + [-40, -15, 15, 40], n)
        self._unit[kinds == "whole"] = 1
        lb = np.where(rng.random(n) < 0.7, rng.integers(-3, 2, n), rng.normal(size=n))
        width = rng.choice([0, 1e-6, 0.5, 1, 1, 2, 3, 3, 5, 5, 8, 40], n)
        lb, width = (np.where(kinds == "whole", np.ceil(a), a) for a in (lb, width))
        self._ends = np.c_[lb, lb + width]
        self.bounds = self._ends * self._unit[:, None]
        self.point = (lb + rng.choice([0, 0.25, 0.5, 0.75, 1], n) * width) * self._unit
        self.point[kinds == "whole"] = self.point[kinds == "whole"].round()
        lists = {
            int(j): np.unique([*self.bounds[j], self.point[j], *rng.uniform(*self.bounds[j], 3)])
            for j in np.flatnonzero(kinds == "listed")
        }
        # Each operation has its turn at the top of a term.
        tops = [OPERATIONS[seed % len(OPERATIONS)], *[None] * rng.integers(1, 3)]
        parts = [self._scaled(self._defined(top)) for top in tops]
        if rng.random() < 0.2:
            parts += [self._quadratic()]
        self.objective = builder.tape([builder.sum(parts)])
        self.linear, self.nonlinear = self._linear_rows(), self._nonlinear_rows()
        self.integrality = kinds == "whole"
        self.keywords = {"discrete": lists or None, "polish": bool(rng.random() < 0.2)}
        if rng.random() < 0.15:
            is_open = (rng.random((n, 2)) < 0.5) & (kinds != "listed")[:, None]
            self.bounds = np.where(is_open, [-np.inf, np.inf], self.bounds)
        self._is_provoked = rng.random() < 0.5

    def _scaled(self, node):
        factor = self._rng.choice([-1, 1, self._rng.normal()])
        return self._builder.apply(Op.MUL, self._builder.constant(factor), node)

    def _leaf(self):
        rng, builder = self._rng, self._builder
        j = int(rng.integers(builder.n))
        x = builder.apply(Op.MUL, builder.constant(1 / self._unit[j]), j)
        if rng.random() < 0.5:
            return x
        shift = rng.choice([*self._ends[j], *self._ends[j], 1, rng.normal()])
        return self._scaled(builder.apply(Op.SUB, x, builder.constant(shift)))

    def _node(self, depth, op=None):
        rng, builder = self._rng, self._builder
        if op is None:
            if depth <= 0 or rng.random() < 0.2:
                return self._leaf()
            op = Op(rng.choice(OPERATIONS + [Op.ADD, Op.SUB, Op.MUL, Op.POWC, Op.ABS] * 4))
        u = self._node(depth - 1)
        if op == Op.POWC:
            return builder.apply(Op.POW, u, builder.constant(rng.choice(EXPONENTS)))
        return builder.apply(op, u, self._node(depth - 1) if op < Op.NEG else None)

    def _defined(self, op=None):
        """An expression that has a moderate value at the point, if one turns up."""
        for _ in range(30):
            node = self._node(int(self._rng.integers(1, 4)), op)
            if abs(self._builder.tape([node])(self.point)[0]) < 1e4:
                return node
        return self._leaf()

    def _quadratic(self):
        """A convex one, multiplied out."""
        builder, leaves = self._builder, [self._leaf() for _ in range(3)]
        factor = self._rng.integers(-2, 3, (3, 3))
        return builder.sum(
            builder.apply(Op.MUL, builder.constant(a), builder.apply(Op.MUL, leaves[i], leaves[k]))
            for (i, k), a in np.ndenumerate(factor @ factor.T)
        )

    def _limits(self, levels):
        kinds = np.array([(0, 0), (-np.inf, 0), (-np.inf, 0.5), (-0.5, np.inf), (-1, 1)])
        return levels + self._rng.choice(kinds, len(levels)).T

    def _linear_rows(self):
        shape = int(self._rng.random() < 0.35), len(self.point)
        matrix = self._rng.choice([-2, -1, 1, 1, 3], shape) / self._unit
        return LinearConstraint(sparse.csr_array(matrix), *self._limits(matrix @ self.point))

    def _nonlinear_rows(self):
        draws = self._rng.random(self._rng.choice([0, 0, 0, 1, 1, 2]))
        tape = self._builder.tape(
            [self._quadratic() if a < 0.2 else self._defined() for a in draws]
        )
        return NonlinearConstraint(tape, *self._limits(tape(self.point)))

    def solve(self, nodes):
        rows = [self.linear, self.nonlinear]
        with mock.patch.object(_step, "DEFAULT_NODES", nodes), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if np.isfinite(self.bounds).all():
                return expmip.minimize(
                    self.objective,
                    self.bounds,
                    method="abb",
                    integrality=self.integrality,
                    constraints=rows,
                    **self.keywords,
                )
            names = ([f"{j}" for j in range(len(a))] for a in (self.point, *(r.lb for r in rows)))
            bounds = Bounds(*self.bounds.T)
            model = Model(
                self.objective, False, bounds, self.integrality, *rows, None, *names, None
            )
            return expmip.solve(model, method="abb", **self.keywords)

    def audit(self, nodes=20):
        with provoked() if self._is_provoked else nullcontext(), audited([self.point]) as counts:
            self.solve(nodes)
        return counts


if __name__ == "__main__":
    totals = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            totals += RandomProblem(seed).audit()
        except Unsound as fault:
            totals["faults"] += 1
            print(f"seed {seed}: {fault}", flush=True)
    print(dict(sorted(totals.items())))
    sys.exit(totals["faults"] > 0)
