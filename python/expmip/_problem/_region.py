"""Where a run begins: the box as the linear rows narrow it, and a first point on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from expcore._domain._polytope import InventedBox, Polytope, Projector
from expcore._domain._target import TargetSet
from expmip._base._settings import Settings
from expmip._base._types import Box, Flags, Floats
from expmip._problem._bounds import refuse_bounds, whole_bounds
from expmip._problem._reading import Given
from expmip._problem._rows._linear_proofs import admits_no_point, implied_box

# Much depends on the first point, so its MILP gets a second try with this many nodes.
_FIRST_POINT_NODES = 5000


@dataclass(frozen=True)
class Region:
    invented: InventedBox  # the box, and which of its sides are not the problem's own
    polytope: Polytope  # the linear rows, in coordinates
    starts: tuple[Floats, ...]  # x0 or the centre, on the lattice and if possible the linear rows
    is_empty: bool  # the linear rows are proved to admit no lattice point


def find_region(given: Given, user_set: TargetSet | None, settings: Settings) -> Region:
    """It may solve linear and mixed-integer programs."""
    finder, space, seconds_left = _Finder(given, settings), given.space, settings.seconds_left
    linear, box = given.rows.in_coordinates, space.box
    tightened, is_bounded = finder.tightened(box)
    if tightened and user_set is None:  # a map onto W knows only the user's own box
        box = tightened
    # A model's free variables get an invented box. With the time up, so do any others.
    if tightened and not given.model and (seconds_left() > 0 or not len(linear)):
        reason = "Bounds must not be inf, unless the linear rows imply finite ones"
        refuse_bounds(~is_bounded, reason, *space.stated_box, space.names)
    whole_bounds(*box, space.integer, space.names)
    invented, is_empty = InventedBox(*box), tightened is None
    for start in given.starts or [None]:
        invented = invented.covering(start)
    point = finder.projected(invented, is_empty)
    is_in_view = point is not None and invented.covering(point) is invented
    if invented.any and len(linear) and not (is_in_view or is_empty):
        # The invented box must not miss the rows altogether.
        answer = linear.nearest(invented.anchor, box, space.integer, seconds_left())
        is_empty = answer.looks_infeasible and finder.is_proved_empty
        invented = invented.covering(answer.x)
        point = finder.projected(invented, is_empty)
    point, is_empty = finder.first_point(point, invented, is_empty)
    starts = [point]
    if not is_empty:
        for start in given.starts[1:]:
            finder.start = start
            starts.append(finder.first_point(finder.projected(invented, False), invented, False)[0])
    starts = [space.canonical(x) if user_set is None else user_set.nearest_to(x) for x in starts]
    return Region(invented, finder.polytope, tuple(starts), is_empty)


def box_to_search(wide: Box, tight: Box | None, integer: Flags, settings: Settings) -> Box:
    """`wide` holds every point within the rows' tolerances, and `tight` ends at the rows.

    A bound must cover the first. A search is better served by the second, unless that costs an
    integer a value. So is a lattice, on which the rows pin every real variable.
    """
    if tight is None or settings.method == "abb":
        return wide
    if settings.lipschitz is not None and (tight[0] < tight[1])[~integer].any():
        return wide
    return tight if (np.array(wide) == np.array(tight))[:, integer].all() else wide


class _Finder:
    def __init__(self, given: Given, settings: Settings) -> None:
        self._settings, seconds_left = settings, settings.seconds_left
        self._insists = settings.method != "abb"  # on a point, even if that takes a long program
        self._space, self._rows, self._seconds_left = given.space, given.rows, seconds_left
        self.start = given.starts[0] if given.starts else None
        self._share, self._is_model = given.share, given.model is not None
        self._covering_box = given.model.covering_box if given.model else None
        self._linear, self._integer = given.rows.in_coordinates, given.space.integer
        self.polytope = self._linear.polytope(*given.space.box, self._integer)

    @cached_property
    def is_proved_empty(self) -> bool:
        """Worth asking only once HiGHS has found no point."""
        space, box = self._space, np.array(self._space.stated_box)
        if self._covering_box:
            box[:, : self._covering_box[0].size] = self._covering_box
        stated = self._rows.in_values, (box[0], box[1]), space.stated_integer, space.lists
        return admits_no_point(*stated, self._seconds_left)

    def tightened(self, box: Box) -> tuple[Box | None, Flags]:
        """The box as the rows narrow it, or None if they admit no lattice point.

        Also, which variables are bounded or at least look so.
        """
        if not len(self._linear):
            return box, np.isfinite(box[0]) & np.isfinite(box[1])
        narrowed, is_bounded = self._with_implied_bounds(box)
        if narrowed is None and self._covering_box and not self.is_proved_empty:
            return box, is_bounded
        return narrowed, is_bounded

    def _propagated(self, lower: Floats, upper: Floats) -> Box | None:
        wide, tight = self.polytope.enclosed(lower, upper), self.polytope.tightened(lower, upper)
        return wide and box_to_search(wide, tight, self._integer, self._settings)

    def _with_implied_bounds(self, box: Box) -> tuple[Box | None, Flags]:
        linear, integer, polytope = self._linear, self._integer, self.polytope
        narrowed = self._propagated(*box)
        if narrowed is None or not np.count_nonzero(is_open := np.isinf(narrowed)):
            return narrowed, np.ones(integer.size, bool)
        sides = polytope.blocked_sides()
        # Other problems are refused for an open side, unless its program shows them to be empty.
        sides = is_open & (sides if self._is_model else sides.any(axis=0))
        if not np.count_nonzero(sides):
            return self._propagated(*narrowed), ~(is_open[0] | is_open[1])
        implied = implied_box(linear, narrowed, sides, self._seconds_left)
        (lower, upper), is_bounded, looks_empty = implied
        lower = np.where(integer, np.ceil(lower), lower)
        upper = np.where(integer, np.floor(upper), upper)
        if (lower > upper).any() or (looks_empty and self.is_proved_empty):
            return None, is_bounded
        return self._propagated(lower, upper), is_bounded

    def _wanted(self, invented: InventedBox) -> Floats:
        x, share, (lower, upper) = self.start, self._share, invented.box
        if x is None:
            x = invented.middle if share is None else (1 - share) * lower + share * upper
        return x.clip(lower, upper)

    def projected(self, invented: InventedBox, is_empty: bool) -> Floats | None:
        """Fit the polytope to the box, and find a lattice point on it without HiGHS, if it can."""
        polytope, box, x = self.polytope, invented.box, self._wanted(invented)
        polytope.span(*box, invented.variables)
        polytope.give_up_after(self._seconds_left())
        if is_empty:
            return None
        if not polytope.rows or (polytope.contains(x) and (x == np.rint(x))[self._integer].all()):
            return x
        projector = Projector(polytope)
        relaxed = projector.projected(x, *box)
        return None if relaxed is None else projector.projected(relaxed, *box, whole=True)

    def first_point(
        self, point: Floats | None, invented: InventedBox, is_empty: bool
    ) -> tuple[Floats, bool]:
        """A lattice point on the rows or else near them, and whether there provably is none.

        `point` is what `projected` found.
        """
        box = invented.box
        if point is None and not is_empty:
            point, looks_empty = self._by_milp(self._wanted(invented), box)
            is_empty = looks_empty and self.is_proved_empty
        if point is None and (self._insists or is_empty):
            point = self._linear.least_infeasible(box, self._integer, self._seconds_left())
        point = self._wanted(invented) if point is None else point
        point = np.rint(point, out=point.copy(), where=self._integer) + 0.0
        if is_empty or self._rows.meets_listed(point):
            return point, is_empty
        point, looks_empty = self._rows.onto_listed(point, box, self._seconds_left())
        return point, looks_empty and self.is_proved_empty

    def _by_milp(self, x: Floats, box: Box) -> tuple[Floats | None, bool]:
        """A lattice point on the rows near x, if one is found, and whether HiGHS finds none."""
        linear, integer = self._linear, self._integer
        answer = linear.nearest(x, box, integer, self._seconds_left())
        if answer.x is None and not answer.looks_infeasible and self._insists:
            answer = linear.nearest(x, box, integer, self._seconds_left(), _FIRST_POINT_NODES)
        if answer.x is None:
            return None, answer.looks_infeasible
        point = Projector(self.polytope).projected(answer.x, *box, whole=True)
        return answer.x if point is None else point, False
