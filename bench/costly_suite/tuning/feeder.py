"""Power: place capacitors and generators on Baran and Wu's 33-bus feeder, and set its tap."""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

VOLTS = 12_660.0
# For buses 2 to 33: the bus that feeds it, that line's R and X in ohms, and its kW and kvar.
# fmt: off
BUSES = np.array([
    (1, .0922, .0470, 100, 60), (2, .4930, .2511, 90, 40), (3, .3660, .1864, 120, 80),
    (4, .3811, .1941, 60, 30), (5, .8190, .7070, 60, 20), (6, .1872, .6188, 200, 100),
    (7, .7114, .2351, 200, 100), (8, 1.030, .7400, 60, 20), (9, 1.044, .7400, 60, 20),
    (10, .1966, .0650, 45, 30), (11, .3744, .1238, 60, 35), (12, 1.468, 1.155, 60, 35),
    (13, .5416, .7129, 120, 80), (14, .5910, .5260, 60, 10), (15, .7463, .5450, 60, 20),
    (16, 1.289, 1.721, 60, 20), (17, .7320, .5740, 90, 40), (2, .1640, .1565, 90, 40),
    (19, 1.5042, 1.3554, 90, 40), (20, .4095, .4784, 90, 40), (21, .7089, .9373, 90, 40),
    (3, .4512, .3083, 90, 50), (23, .8980, .7091, 420, 200), (24, .8960, .7011, 420, 200),
    (6, .2030, .1034, 60, 25), (26, .2842, .1447, 60, 25), (27, 1.059, .9337, 60, 20),
    (28, .8042, .7006, 120, 70), (29, .5075, .2585, 200, 600), (30, .9744, .9630, 150, 70),
    (31, .3105, .3619, 210, 100), (32, .3410, .5302, 60, 40),
])
# fmt: on
LOAD_LEVELS, HOURS = np.array([0.4, 0.7, 1.0]), np.array([2500, 4760, 1500])
SITES = [7, 10, 14, 18, 21, 25, 30, 33]  # buses with room for equipment
GENERATORS, BANKS = 2, 3

SPACE = {
    "tap": Integer(-4, 8),  # steps of 0.625 %
    **{f"generator{i}_bus": Choice(SITES) for i in range(GENERATORS)},
    **{f"generator{i}_kw": Real(0, 1500) for i in range(GENERATORS)},
    **{f"bank{i}_bus": Choice(SITES) for i in range(BANKS)},
    **{f"bank{i}_kvar": Integer(0, 1200, step=50) for i in range(BANKS)},
}
# The lowest and the highest voltage at any load, per unit.
CONSTRAINTS = [NonlinearConstraint(None, [0.95, -np.inf], [np.inf, 1.05])]


def table(component: str, first_id: int, count: int, **columns: Any) -> np.ndarray:
    from power_grid_model import initialize_array

    rows = initialize_array("input", component, count)
    for name, values in {"id": first_id + np.arange(count), **columns}.items():
        rows[name] = values
    return rows


@cache
def grid_and_levels() -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    from power_grid_model import initialize_array

    upstream, r, x, kw, kvar = BUSES.T
    n, buses = len(BUSES), 2 + np.arange(len(BUSES))
    ends = {"from_node": upstream, "to_node": buses, "from_status": 1, "to_status": 1}
    grid = {
        "node": table("node", 1, n + 1, u_rated=VOLTS),
        "line": table("line", 100, n, **ends, r1=r, x1=x, c1=0, tan1=0),
        "sym_load": table("sym_load", 200, n, node=buses, status=1, type=0),  # constant power
    }
    levels = initialize_array("update", "sym_load", (len(LOAD_LEVELS), n))
    levels["id"] = grid["sym_load"]["id"]
    levels["p_specified"] = 1e3 * np.outer(LOAD_LEVELS, kw)
    levels["q_specified"] = 1e3 * np.outer(LOAD_LEVELS, kvar)
    return grid, {"sym_load": levels}


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The yearly cost of losses and equipment."""
    from power_grid_model import PowerGridModel

    grid, levels = grid_and_levels()
    sites = [p[f"bank{i}_bus"] for i in range(BANKS)]
    kvar = np.array([p[f"bank{i}_kvar"] for i in range(BANKS)])
    plants = [p[f"generator{i}_bus"] for i in range(GENERATORS)]
    kw = np.array([p[f"generator{i}_kw"] for i in range(GENERATORS)])
    output = {"p_specified": 1e3 * kw, "q_specified": 0}
    equipment = {
        "source": table("source", 300, 1, node=1, status=1, u_ref=1 + 0.00625 * p["tap"], sk=1e15),
        "sym_gen": table("sym_gen", 400, GENERATORS, node=plants, status=1, type=0, **output),
        "shunt": table("shunt", 500, BANKS, node=sites, status=1, g1=0, b1=1e3 * kvar / VOLTS**2),
    }
    flow = PowerGridModel(grid | equipment).calculate_power_flow(
        update_data=levels, output_component_types=["node", "line"]
    )
    lost_kw = (flow["line"]["p_from"] + flow["line"]["p_to"]).sum(axis=1) / 1e3
    cost = 0.08 * HOURS @ lost_kw + 12 * kw.sum()
    cost += 1.5 * kvar.sum() + 400 * np.count_nonzero(kvar)
    voltages = flow["node"]["u_pu"]
    return float(cost), [voltages.min(), voltages.max()]
