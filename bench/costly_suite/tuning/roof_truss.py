"""Structures: the cheapest pitched steel truss of round tubes over a span of 24 m."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

SPAN, LOAD = 24.0, 14e3  # m, and N/m on the top chord
YOUNG, YIELD = 210e9, 355e6
# Diameter and wall in mm, by rising area.
# fmt: off
TUBES = [
    (33.7, 2.6), (42.4, 2.6), (48.3, 3.2), (60.3, 3.2), (76.1, 3.2), (88.9, 3.2), (88.9, 4),
    (114.3, 3.6), (114.3, 5), (139.7, 5), (168.3, 5), (168.3, 6.3), (193.7, 6.3), (219.1, 8),
]
# fmt: on
GROUPS = ["top", "bottom", "posts", "diagonals"]

SPACE = {
    "pattern": Choice(["Pratt", "Howe", "Warren"]),
    "panels": Integer(4, 10, step=2),
    "ridge_depth": Real(1.2, 4.5),
    "eaves_depth": Real(0.4, 3),
    **{group: Choice(TUBES, ordered=True) for group in GROUPS},
}
# Each group's largest share of its resistance, and the deflection in mm.
CONSTRAINTS = [NonlinearConstraint(None, [-np.inf] * 5, [1, 1, 1, 1, 1e3 * SPAN / 300])]

Joint = tuple[float, float]


def members(p: dict[str, Any], top: list[Joint]) -> Iterator[tuple[str, Joint, Joint]]:
    bottom = [(x, 0.0) for x, _ in top]
    for i in range(p["panels"]):
        left = i < p["panels"] / 2
        falls = {"Pratt": left, "Howe": not left, "Warren": i % 2 == 1}[p["pattern"]]
        yield "top", top[i], top[i + 1]
        yield "bottom", bottom[i], bottom[i + 1]
        yield "diagonals", *((top[i], bottom[i + 1]) if falls else (bottom[i], top[i + 1]))
    for foot, head in zip(bottom, top, strict=True):
        yield "posts", foot, head


def buckling_factor(length: float, diameter: float, wall: float) -> float:
    """Eurocode 3's curve a."""
    gyration = math.hypot(diameter, diameter - 2 * wall) / 4e3
    slenderness = length / (gyration * math.pi * math.sqrt(YOUNG / YIELD))
    phi = (1 + 0.21 * (slenderness - 0.2) + slenderness**2) / 2
    return min(1, 1 / (phi + math.sqrt(phi**2 - slenderness**2)))


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The cost of steel, joints and the cladding that the truss's depth adds."""
    from anastruct import SystemElements

    along = np.linspace(0, SPAN, p["panels"] + 1)
    depths = np.interp(abs(along - SPAN / 2), [0, SPAN / 2], [p["ridge_depth"], p["eaves_depth"]])
    top = list(zip(along.tolist(), depths.tolist(), strict=True))
    areas = {group: math.pi * (p[group][0] - p[group][1]) * p[group][1] / 1e6 for group in GROUPS}

    truss, bars, nodes = SystemElements(), [], {}
    for group, start, end in members(p, top):
        bar = truss.element_map[truss.add_truss_element([start, end], EA=YOUNG * areas[group])]
        bars.append((group, bar))
        nodes[start], nodes[end] = bar.node_id1, bar.node_id2
    truss.add_support_hinged(nodes[0, 0])
    truss.add_support_roll(nodes[SPAN, 0])
    for joint in top:
        share = 0.5 if joint[0] in (0, SPAN) else 1
        truss.point_load(nodes[joint], Fy=-share * LOAD * SPAN / p["panels"])
    displacements = truss.solve(naked=True)  # its diagrams would take most of the time

    used = dict.fromkeys(GROUPS, 0.0)
    for group, bar in bars:
        forces = bar.element_force_vector
        tension = forces[3] * math.cos(bar.angle) - forces[4] * math.sin(bar.angle)
        factor = 1 if tension > 0 else buckling_factor(bar.l, *p[group])
        used[group] = max(used[group], abs(tension) / (factor * areas[group] * YIELD))
    kilograms = 7850 * sum(areas[group] * bar.l for group, bar in bars)
    cost = 2.2 * kilograms + 25 * len(bars) + 120 * (p["eaves_depth"] + p["ridge_depth"])
    return cost, [*used.values(), 1e3 * abs(displacements[1::3]).max()]
