"""Checks each step of a method="abb" run against feasible points that it must not lose.

    with audited() as counts:
        expmip.minimize(fun, bounds, method="abb")

The solver knows nothing of this. `extended` rebinds the names of its classes to subclasses that
check what the methods did, and the first false step raises `Unsound`. The run itself takes the
same course as it would otherwise.
"""

import contextlib
import math
import random
import sys
from collections import Counter
from fractions import Fraction

import numpy as np
from witnesses import (
    NAMES,
    Extreme,
    Sampler,
    Undefined,
    Values,
    floats_around,
    is_within,
    terms,
)

import expmip._abb._step  # noqa: F401 (it loads every module whose names are rebound)
from expcore._functions._tape import Op

ROOMS = ("expmip._abb.", "expmip._formulas.")
FIRST_POINTS = 20  # drawn in the first box
BOX_POINTS = 4  # drawn in every other, and again near the LP's solution
CUT_POINTS = 8  # drawn in the region of each cut


class Unsound(AssertionError):
    def __init__(self, step, detail):
        super().__init__(f"{step}: {detail}")
        self.step = step


@contextlib.contextmanager
def extended(**makers):
    """Within the block, each name in the tree's modules is bound to maker(what it was)."""
    modules = [module for name, module in sys.modules.items() if name.startswith(ROOMS)]
    with contextlib.ExitStack() as undo:
        for name, maker in makers.items():
            users = [module for module in modules if name in vars(module)]
            [original] = {vars(module)[name] for module in users}
            replacement = maker(original)
            for module in users:
                setattr(module, name, replacement)
                undo.callback(setattr, module, name, original)
        yield


class Ledger:
    """The witnesses of one formulation. Sets of them are arrays of their indices."""

    def __init__(self, statement, formulation, columns, rows, counts, known):
        self.formulation, self.columns, self.counts = formulation, columns, counts
        self._rows, self._lists = rows, statement.lists
        self.sampler = Sampler(statement, columns, random.Random(0))
        self.witnesses, self._tried = [], set()
        # The floats around each column, then the relaxed objective, then the stated one. They
        # make comparisons with floats exact, and for all witnesses at once.
        self._around = np.empty((64, len(columns) + 2, 2))
        self.whole = formulation.box.copy()
        self.whole[: columns.n] = np.c_[statement.lb, statement.ub]
        self.sample(self.whole, FIRST_POINTS)
        for x in known:
            self.sample(self.whole, FIRST_POINTS, x)

    @property
    def _table(self):
        return self._around[: len(self.witnesses)]

    def sample(self, box, count=BOX_POINTS, near=None):
        points = list(self.sampler.points(box, count, near))
        if near is not None:
            sides = enumerate(box[: self.columns.n].tolist())
            points.append([self.sampler.allowed(j, Fraction(near[j]), *side) for j, side in sides])
        for x in map(tuple, points):
            if None not in x and x not in self._tried:
                self._tried.add(x)
                if (witness := self.sampler.witness(x, box)) is not None:
                    with contextlib.suppress(Extreme):
                        self._admit(witness)

    def _admit(self, witness):
        """Checks the formulation at a feasible point, and keeps the point."""
        formulation, z = self.formulation, witness.z

        def require(holds, what):
            if not holds:
                raise Unsound("formulation", f"{what} at x = {[*map(float, witness.x)]}")

        around = []
        for j, (lo, hi) in enumerate(formulation.box.tolist()):
            try:
                around.append(floats_around(z[j]))
            except Undefined:
                require(False, f"{self.named(j)} is undefined")
            is_whole = z[j].denominator == 1 or not self.columns[j].integral
            is_in_range = lo <= around[j][0] and around[j][1] <= hi
            require(is_whole and is_in_range, f"{self.named(j)} takes a value that it should not")
        for i, (form, lo, hi) in enumerate(self._rows):
            parts = terms(form, z)
            require(is_within(lo, sum(parts), hi, [1, *parts]), f"row {i} is broken")
        parts = terms(self._rows[0].form, z)
        relaxed = sum(parts, Fraction(0))
        total = relaxed + Fraction(formulation.offset)
        origin, step = formulation.levels
        level = origin + step * math.ceil(
            (Fraction(floats_around(total)[0]) - origin) / (step or 1)
        )
        for bound in (total, level) if step else (total,):
            require(is_within(bound, witness.objective, math.inf, [1, *parts]), "f is raised")
        self.counts["formulation"] += 1

        if len(self.witnesses) == len(self._around):
            self._around = np.concatenate([self._around, self._around])
        around += map(floats_around, (relaxed, max(total, witness.objective)))
        self._around[len(self.witnesses)] = around
        self.witnesses.append(witness)

    def named(self, j):
        return f"column {j} ({NAMES[self.columns[j].op]})"

    def is_inside(self, box, among=slice(None)):
        z = self._table[among, :-2]
        return ((box[:, 0] <= z[..., 0]) & (z[..., 1] <= box[:, 1])).all(axis=1)

    def inside(self, box, cutoff=math.inf):
        """Those in the box whose relaxed objective, less its constant, is at most the cutoff."""
        return np.flatnonzero(self.is_inside(box) & (self._table[:, -2, 1] <= cutoff))

    def sharpest_cutoffs(self, box):
        """Cutoffs that only just admit the best witness in the box, and the median one.

        Once the incumbent is optimal no witness passes the run's own cutoff, and a check under
        it would be idle. So reductions are also tried on copies of the box, under these.
        """
        values = np.sort(self._table[self.inside(box), -2, 1])
        return {float(values[k]) for k in (0, len(values) // 2)} if len(values) else set()

    def require(self, step, among, holds, what):
        self.counts[step] += len(among)
        if not holds.all():
            witness = self.witnesses[among[holds.argmin()]]
            value = floats_around(witness.objective)[0]
            raise Unsound(step, f"{what} x = {[*map(float, witness.x)]}, where f = {value}")

    def check_kept(self, step, among, boxes):
        """Each of these witnesses must lie in one of the boxes."""
        is_kept = np.zeros(len(among), dtype=bool)
        for box in boxes:
            is_kept |= self.is_inside(box, among)
        self.require(step, among, is_kept, "it loses")

    def check_covered(self, step, among, nodes, cutoff):
        """Each that is not above the cutoff must lie in a node whose bound it obeys."""
        among = among[self._table[among, -1, 1] <= cutoff]
        is_kept = np.zeros(len(among), dtype=bool)
        for node in nodes:
            is_kept |= self.is_inside(node.box, among) & (node.bound <= self._table[among, -1, 1])
        self.require(step, among, is_kept, f"bounds {[node.bound for node in nodes]} miss")

    def check_bound(self, step, bound):
        among = np.arange(len(self.witnesses))
        self.require(step, among, bound <= self._table[:, -1, 1], f"{bound} is no bound at")

    def check_lp_bound(self, step, among, cost, bound):
        used = np.flatnonzero(cost).tolist()
        if np.array_equal(cost, self.formulation.cost):
            holds = bound <= self._table[among, -2, 0]
        else:
            form = {j: Fraction(cost[j]) for j in used}
            holds = np.array([bound <= sum(terms(form, self.witnesses[k].z)) for k in among], bool)
        self.require(step, among, holds, f"{bound} is no bound at")

    def check_split(self, j, lo, below, above, hi):
        """No value that column j may take lies between the two halves."""
        if j in self._lists:
            is_lost = ((below < self._lists[j]) & (self._lists[j] < above)).any()
        else:
            is_lost = (math.floor(below) + 1 if self.columns[j].integral else below) < above
        self.counts["split"] += 1
        if is_lost or not lo <= below <= above <= hi:
            raise Unsound("split", f"{self.named(j)} in {lo, hi} is cut at {below, above}")

    def check_cuts(self, step, pool, first, near):
        """The cuts from row `first` on must hold on all of their regions, whatever the rows say."""
        limits, _, starts, columns, values = pool.export(first)
        regions = np.asarray(pool.region)[pool.start[first] :]
        for limit, begin, end in zip(limits, starts, [*starts[1:], len(values)], strict=True):
            names, region = columns[begin:end], regions[begin:end]
            form = dict(zip(names.tolist(), map(Fraction, values[begin:end]), strict=True))
            points = [self.witnesses[k].z for k in self._closest(names, values[begin:end], region)]
            points += self._in_region(names[1:].tolist(), region[1:].tolist(), near)
            for z in points:
                try:
                    parts = terms(form, z)
                except (Undefined, Extreme):
                    continue
                self.counts[step] += 1
                if not is_within(float(limit), sum(parts), math.inf, parts):
                    at = {j: floats_around(z[j])[0] for j in form}
                    raise Unsound(
                        step,
                        f"the cut {values[begin:end].tolist()} · z >= {limit} on "
                        f"{self.named(names[0])}, for {region[1:].tolist()}, is broken at z = {at}",
                    )
            self.counts[f"cut on {NAMES[self.columns[names[0]].op]}"] += 1

    def check_global_cuts(self, pool, first, root):
        """The cuts from row `first` on must hold at each feasible point of the root box."""
        limits, _, starts, columns, values = pool.export(first)
        among = self.inside(root)
        for limit, begin, end in zip(limits, starts, [*starts[1:], len(values)], strict=False):
            names, slopes = columns[begin:end], values[begin:end]
            form = dict(zip(names.tolist(), map(Fraction, slopes), strict=True))
            closest = among[np.argsort(self._table[among][:, names, 0] @ slopes)[:CUT_POINTS]]
            parts = [terms(form, self.witnesses[k].z) for k in closest]
            holds = np.array([is_within(float(limit), sum(p), math.inf, p) for p in parts], bool)
            self.require("global cut", closest, holds, f"{slopes} · z{names} >= {limit} loses")

    def _closest(self, names, values, region):
        """The witnesses in a cut's region that come closest to breaking it."""
        z = self._table[:, names]
        among = np.flatnonzero(((region[:, 0] <= z[..., 0]) & (z[..., 1] <= region[:, 1])).all(1))
        with np.errstate(all="ignore"):
            return among[np.argsort(z[among, :, 0] @ values)[:3]]

    def _in_region(self, operands, region, near):
        """Values for a cut's operands: the region's corners, zeros, and points near the LP's."""
        sources, sides = operands, region
        if len(operands) == 1 and not self.sampler.is_discrete(u := operands[0]):
            # A multiple of a discrete column takes no value between those that this gives it.
            inner = self.columns.operands(u) if self.columns[u].op == Op.ADD else []
            if len(inner) == 1 and self.sampler.is_discrete(inner[0]):
                sources, sides = inner, [self.whole[inner[0]].tolist()]
        for k in range(CUT_POINTS):
            given = {
                j: self.sampler.allowed(j, Fraction(side[k]), *side)
                if k < 2 and math.isfinite(side[k])
                else self.sampler.draw(j, *side, float(near[j]))
                for j, side in zip(sources, sides, strict=True)
            }
            if None not in given.values():
                z = Values(self.columns, given)
                if all(lo <= z[j] <= hi for j, (lo, hi) in zip(operands, region, strict=True)):
                    yield z


class Audit:
    """Each method makes the checking subclass of one of the solver's classes."""

    def __init__(self, known):
        self.counts, self._known = Counter(), known
        self.ledger = self._frozen = self._spare = None

    def columns(audit, base):
        class Columns(base):
            def freeze(self, rows, lists):
                audit._frozen = self, list(rows)  # still in fractions
                return super().freeze(rows, lists)

        return Columns

    def formulation(audit, base):
        class Formulation(base):
            def __init__(self, statement, *args, **keywords):
                super().__init__(statement, *args, **keywords)
                audit.ledger = Ledger(statement, self, *audit._frozen, audit.counts, audit._known)

        return Formulation

    def propagator(audit, base):
        class Propagator(base):
            def __init__(self, lifted):
                super().__init__(lifted)
                # One that closes open bounds before the run has a formulation of its own.
                self.is_audited = audit.ledger and lifted is audit.ledger.formulation.lifted
                if self.is_audited:
                    audit._spare = base(lifted)  # its work does not count toward the run's

            def tighten(self, box):
                if not self.is_audited:
                    return super().tighten(box)
                for cutoff in audit.ledger.sharpest_cutoffs(box):
                    audit._spare.cutoff = cutoff
                    self._checked(audit._spare, box.copy())
                return self._checked(self, box)

            @staticmethod
            def _checked(propagator, box):
                among = audit.ledger.inside(box, propagator.cutoff)
                is_alive = base.tighten(propagator, box)
                audit.ledger.check_kept("propagation", among, [box] * is_alive)
                return is_alive

        return Propagator

    def separator(audit, base):
        step = {"Envelopes": "envelope", "AlphaCuts": "alpha", "SliceCuts": "slices"}[base.__name__]

        class Separator(base):
            def __init__(self, pool, *args):
                super().__init__(pool, *args)
                self.audited_pool = pool

            def separate(self, z, box, *args):
                first = self.audited_pool.rows
                added = super().separate(z, box, *args)
                if added:
                    audit.ledger.check_cuts(step, self.audited_pool, first, z)
                return added

        return Separator

    def root_cuts(audit, base):
        class RootCuts(base):
            def __init__(self, cuts, *args):
                super().__init__(cuts, *args)
                self.audited_cuts = cuts

            def separate(self, z, *args):
                pool, root = self.audited_cuts.pool, np.asarray(self.audited_cuts.root)
                audit.ledger.sample(root, FIRST_POINTS, z)
                added = super().separate(z, *args)
                audit.ledger.check_global_cuts(pool, pool.rows - added, root)
                return added

        return RootCuts

    def pool(audit, base):
        class CutPool(base):
            def bound(self, cost, duals, box):
                entries = slice(self.start[self.fixed], self.start[self.rows])
                region = np.asarray(self.region)[entries]
                sides = box[np.asarray(self.column)[entries]]
                audit.counts["region"] += len(region)
                if ((sides[:, 0] < region[:, 0]) | (region[:, 1] < sides[:, 1])).any():
                    raise Unsound("region", "a cut is used on a box that its region does not hold")
                bound = super().bound(cost, duals, box)
                if cost.any():
                    among = audit.ledger.inside(box, self.row_range[0, 1])
                    audit.ledger.check_lp_bound("LP bound", among, cost, bound)
                elif bound > 0:
                    audit.counts["empty LP"] += 1
                    audit.ledger.check_kept(
                        "LP bound", audit.ledger.inside(box, self.row_range[0, 1]), []
                    )
                return bound

            def tighten(self, box, cutoff):
                for sharp in audit.ledger.sharpest_cutoffs(box):
                    self._checked(box.copy(), sharp)
                return self._checked(box, cutoff)

            def _checked(self, box, cutoff):
                among = audit.ledger.inside(box, cutoff)
                share = super().tighten(box, cutoff)
                audit.ledger.check_kept("reduced costs", among, [box])
                return share

        return CutPool

    def exhaustion(audit, base):
        class Enumeration(base):
            def start(self, box):
                super().start(box)
                search = base(audit._spare)
                for cutoff in audit.ledger.sharpest_cutoffs(box):
                    audit._spare.cutoff = cutoff
                    search.start(box)
                    work, leaves = audit._spare.work + 100_000, []
                    while len(leaves) < 200 and (leaf := search.next_leaf(work)) is not None:
                        leaves.append(leaf)
                    if not search.depth:
                        among = audit.ledger.inside(box, cutoff)
                        audit.ledger.check_kept("exhaustion", among, leaves)

        return Enumeration

    def shrink(audit, shrink):
        def checked(bounder, box, *args):
            among = audit.ledger.inside(box, bounder.propagator.cutoff)
            is_alive = shrink(bounder, box, *args)
            audit.ledger.check_kept("shrinking", among, [box] * is_alive)
            return is_alive

        return checked

    def probe(audit, probe):
        def checked(propagator, box, *args):
            among = audit.ledger.inside(box, propagator.cutoff)
            is_alive = probe(propagator, box, *args)
            audit.ledger.check_kept("probing", among, [box] * is_alive)
            return is_alive

        return checked

    def bounder(audit, base):
        class Bounder(base):
            def solve(self, box):
                bound = super().solve(box)
                among = audit.ledger.inside(box, self.propagator.cutoff)
                audit.ledger.check_lp_bound("LP bound", among, self.formulation.cost, bound)
                return bound

            def relax(self, node):
                before = node.box.copy()
                has_point = super().relax(node)
                if has_point:
                    audit.ledger.sample(before, near=self.z)
                among = audit.ledger.inside(before)
                audit.ledger.check_covered("node bound", among, [node], self.cutoff)
                return has_point

        return Bounder

    def brancher(audit, base):
        class Brancher(base):
            def split(self, node, has_point):
                among = audit.ledger.inside(node.box)
                children = super().split(node, has_point)
                cutoff = self._bounder.cutoff
                audit.ledger.check_covered("split", among, children or [node], cutoff)
                return children

            def _children(self, node, j, *args):
                low, high = children = super()._children(node, j, *args)
                lo, hi = node.box[j].tolist()
                audit.ledger.check_split(j, lo, float(low.box[j, 1]), float(high.box[j, 0]), hi)
                return children

        return Brancher

    def tree(audit, base):
        class Tree(base):
            def __init__(self, *args):
                super().__init__(*args)
                audit.ledger.check_bound("tree", self.bound)

            def _successors(self, node):
                before = node.box.copy()
                audit.ledger.sample(before)
                successors = super()._successors(node)
                # One that is too small to split leaves the tree, and its bound stays.
                nodes = successors or [node] * (self._closed <= node.bound < math.inf)
                among = audit.ledger.inside(before)
                audit.ledger.check_covered("tree", among, nodes, self.bounder.cutoff)
                return successors

            def advance(self):
                super().advance()
                audit.ledger.check_bound("tree", self.bound)

        return Tree


@contextlib.contextmanager
def audited(known=()):
    """Yields the number of checks made of each kind. `known` are points at or near feasible ones,
    which help where equalities make those hard to find."""
    audit = Audit(known)
    with extended(
        Columns=audit.columns,
        Formulation=audit.formulation,
        Propagator=audit.propagator,
        Envelopes=audit.separator,
        AlphaCuts=audit.separator,
        SliceCuts=audit.separator,
        CutPool=audit.pool,
        RootCuts=audit.root_cuts,
        Enumeration=audit.exhaustion,
        shrink=audit.shrink,
        probe=audit.probe,
        Bounder=audit.bounder,
        Brancher=audit.brancher,
        Tree=audit.tree,
    ):
        yield audit.counts


def hurried():
    """Makes a run call at once on the cuts and searches that are kept for long ones."""
    return extended(
        PLAIN_SOLVES=lambda _: 0,
        ROOTS_BEFORE_CUTS=lambda _: 1,
        WORTH_KEEPING=lambda _: -1,
        LONGEST_KEPT=lambda _: 1000,
        _FIRST_TURN=lambda _: 0,
        _FIRST_WORK=lambda _: 0,
    )


def provoked():
    """Makes the root ask for cuts on both sides of every column, at each range's ends and middle.

    An LP's solution seldom lies just on a kink, so a run alone would leave those cuts untried.
    """

    def bounder(base):
        class Bounder(base):
            def relax(self, node):
                if node.depth == 0 and not self.lp.solves:
                    n, (lo, hi) = self.formulation.n, node.box.clip(-1e6, 1e6).T
                    for x in (lo, hi, lo / 2 + hi / 2):
                        for rest in (lo - 1, hi + 1):
                            self.separate(np.r_[x[:n], rest[n:]], node.box)
                return super().relax(node)

        return Bounder

    return extended(Bounder=bounder, _sides=lambda _: lambda columns, rows: [3] * len(columns))
