"""Thermodynamics: an organic Rankine cycle on 50 kg/s of geothermal water at 150 °C."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

KELVIN = 273.15
SOURCE, SOURCE_CAPACITY, AIR = KELVIN + 150, 50 * 4250, KELVIN + 15  # K, W/K, K

SPACE = {
    "fluid": Choice(["R245fa", "IsoButane", "R134a", "n-Pentane", "R1234ze(E)", "n-Butane"]),
    "boiling": Real(60, 130),  # °C
    "superheat": Real(1, 30),
    "condensing": Real(22, 55),
    "heat_mw": Real(6, 22),  # taken from the water
    "recuperation": Real(0, 0.9),
    "turbine_stages": Integer(1, 4),
}
# The pinch in K, the water's outlet in °C (silica scales below it), the volume ratio of a stage.
CONSTRAINTS = [NonlinearConstraint(None, [5, 70, -np.inf], [np.inf, np.inf, 4])]


@cache
def fluid_state(fluid: str) -> Any:
    import CoolProp

    return CoolProp.AbstractState("HEOS", fluid)


def simulate(p: dict[str, Any]) -> tuple[float, list[float]] | float:
    """Yearly cost less revenue, in thousands. It fails above the fluid's critical point."""
    try:
        return cycle(p)
    except ValueError:
        return math.nan


def cycle(p: dict[str, Any]) -> tuple[float, list[float]]:
    from CoolProp import PT_INPUTS, QT_INPUTS, HmassP_INPUTS, PSmass_INPUTS

    state = fluid_state(p["fluid"])

    def at(inputs: int, first: float, second: float) -> Any:
        state.update(inputs, first, second)
        return state

    boiling, condensing = KELVIN + p["boiling"], KELVIN + p["condensing"]
    high, bubble = at(QT_INPUTS, 0, boiling).p(), state.hmass()
    low, liquid = at(QT_INPUTS, 0, condensing).p(), state.hmass()
    pump = (high - low) / (0.7 * state.rhomass())
    dew = at(QT_INPUTS, 1, condensing).hmass()
    live = at(PT_INPUTS, high, boiling + p["superheat"]).hmass()
    entropy, density = state.smass(), state.rhomass()
    ideal = live - at(PSmass_INPUTS, low, entropy).hmass()
    stage_ratio = (density / state.rhomass()) ** (1 / p["turbine_stages"])
    work = ideal * (0.88 - 0.015 * stage_ratio)
    recovered = p["recuperation"] * max(live - work - dew, 0)
    feed = liquid + pump + recovered
    heat = 1e6 * p["heat_mw"]
    flow = heat / (live - feed)

    outlet = SOURCE - heat / SOURCE_CAPACITY
    gaps = np.array(  # between water and fluid: at the hot end, the bubble point and the cold end
        [
            SOURCE - boiling - p["superheat"],
            SOURCE - flow * (live - bubble) / SOURCE_CAPACITY - boiling,
            outlet - at(HmassP_INPUTS, feed, high).T(),
        ]
    )
    usable = np.maximum(gaps, 1)  # so that a design with crossed temperatures still has a price
    duties = flow * np.array([live - bubble, max(bubble - feed, 0)])
    boiler = (duties / np.sqrt(usable[:-1] * usable[1:])).sum() / 900  # m^2
    rejected = heat - flow * (work - pump)
    condenser = rejected / (500 * (condensing - AIR - 4))
    recuperator = flow * 1200 * p["recuperation"] / (1 - p["recuperation"]) / 250
    capital = 450 * (1 + high / 8e6) * boiler + 550 * condenser + 250 * recuperator
    capital += 3500 * (flow * work / 1e3) ** 0.75 * (1 + 0.15 * p["turbine_stages"])
    net_kw = (flow * (work - pump) - 0.01 * rejected) / 1e3
    return (0.12 * capital - 0.09 * 8000 * net_kw) / 1e3, [gaps.min(), outlet - KELVIN, stage_ratio]
