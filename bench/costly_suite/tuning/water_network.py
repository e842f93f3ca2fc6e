"""Water supply: the pipes of Alperovits and Shamir's two loops, and the head of their source."""

import logging
import tempfile
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Real

# Node 1 is the source. The others have an elevation in m and a demand in m^3/h.
NODES = {2: (150, 100), 3: (160, 100), 4: (155, 120), 5: (150, 270), 6: (165, 330), 7: (160, 200)}
PIPES = [(1, 2), (2, 3), (2, 4), (4, 5), (4, 6), (6, 7), (3, 5), (5, 7)]  # each of 1 km
INCHES = [1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24]
PRICES = [2, 5, 8, 11, 16, 23, 32, 50, 60, 90, 130, 170, 300, 550]  # a metre

SPACE = {
    **{f"pipe{i}": Choice(INCHES, ordered=True) for i in range(len(PIPES))},
    "head": Real(200, 240),  # the published problem fixes it at 210 m
}
CONSTRAINTS = [NonlinearConstraint(None, [30] * len(NODES), [np.inf] * len(NODES))]  # m of water


@cache
def epanet() -> Any:
    """EPANET with the network open, so that an evaluation touches no file."""
    import wntr
    from wntr.epanet.toolkit import ENepanet

    logging.getLogger("wntr").setLevel(logging.ERROR)  # it warns of each negative pressure
    network = wntr.network.WaterNetworkModel()
    network.add_reservoir("1", base_head=210)
    for node, (elevation, demand) in NODES.items():
        network.add_junction(str(node), base_demand=demand / 3600, elevation=elevation)
    for i, (start, end) in enumerate(PIPES):
        network.add_pipe(f"pipe{i}", str(start), str(end), length=1000, roughness=130)
    network.options.hydraulic.accuracy = 1e-5
    solver = ENepanet()
    with tempfile.TemporaryDirectory() as folder:
        wntr.network.write_inpfile(network, f"{folder}/loops.inp", units="CMH")
        solver.ENopen(f"{folder}/loops.inp", f"{folder}/loops.rpt", "")
    solver.ENopenH()
    return solver


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The cost of the pipes and of pumping, in thousands."""
    from wntr.epanet.util import EN

    solver, cost = epanet(), 7 * (p["head"] - 200)
    for i in range(len(PIPES)):
        inches = p[f"pipe{i}"]
        solver.ENsetlinkvalue(solver.ENgetlinkindex(f"pipe{i}"), EN.DIAMETER, 25.4 * inches)
        cost += PRICES[INCHES.index(inches)]
    solver.ENsetnodevalue(solver.ENgetnodeindex("1"), EN.ELEVATION, p["head"])
    solver.ENinitH(10)  # forgets the last flows, so that no value depends on the one before
    solver.ENrunH()
    solver.errcodelist.clear()
    nodes = [solver.ENgetnodeindex(str(node)) for node in NODES]
    return cost, [solver.ENgetnodevalue(node, EN.PRESSURE) for node in nodes]
