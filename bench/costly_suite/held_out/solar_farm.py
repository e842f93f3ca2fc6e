"""Solar energy: the cheapest electricity from ten hectares at Greensboro, North Carolina."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

LAND, ROW_WIDTH, INVERTER_WATTS = 1e5, 2.3, 5e5  # m^2, m, W
EVERY = 11  # days between those that stand for the year
# Efficiency, its change for each K, bifaciality, and price a watt.
MODULES = {
    "PERC": (0.205, -0.0036, 0.0, 0.24),
    "heterojunction": (0.225, -0.0025, 0.9, 0.34),
    "thin film": (0.185, -0.0028, 0.0, 0.23),
    "TOPCon": (0.22, -0.0030, 0.75, 0.29),
}
MOUNTS = {"fixed": 22, "tracking": 36, "backtracking": 37}  # price a m^2
GROUNDS = {"grass": (0.2, 0), "white sheet": (0.6, 4), "gravel": (0.35, 1.2)}  # albedo, price

SPACE = {
    "module": Choice(list(MODULES)),
    "mount": Choice(list(MOUNTS)),
    "ground": Choice(list(GROUNDS)),
    "tilt": Real(5, 60),  # or a tracker's limit
    "azimuth": Real(140, 220),
    "coverage": Real(0.2, 0.8),
    "height": Real(1.2, 3),
    "inverters": Integer(6, 30),
}
# The contract's GWh a year, and the percent of the energy that the inverters clip.
CONSTRAINTS = [NonlinearConstraint(None, [17, -np.inf], [np.inf, 2])]


@cache
def daylight() -> dict[str, np.ndarray]:
    import pandas
    import pvlib

    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    hours, site = pvlib.iotools.read_tmy3(path, coerce_year=2001)
    hours = hours[hours.index.dayofyear % EVERY == 5]
    middles = hours.index - pandas.Timedelta(minutes=30)
    sun = pvlib.solarposition.get_solarposition(middles, site["latitude"], site["longitude"])
    columns = {name: hours[name] for name in ("ghi", "dhi", "dni", "temp_air", "wind_speed")}
    columns |= {"zenith": sun["apparent_zenith"], "azimuth": sun["azimuth"]}
    up = sun["apparent_zenith"].to_numpy() < 87
    return {name: column.to_numpy(float)[up] for name, column in columns.items()}


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The cost of a MWh."""
    import pvlib
    from pvlib.bifacial import infinite_sheds

    sky = daylight()
    efficiency, drift, bifaciality, watt_price = MODULES[p["module"]]
    albedo, ground_price = GROUNDS[p["ground"]]
    sun, tilt, facing = (sky["zenith"], sky["azimuth"]), p["tilt"], p["azimuth"]
    if p["mount"] != "fixed":
        angles = pvlib.tracking.singleaxis(
            *sun, 0, facing, tilt, p["mount"] == "backtracking", p["coverage"]
        )
        tilt, facing = angles["surface_tilt"], angles["surface_azimuth"]
    rows = p["coverage"], p["height"], ROW_WIDTH / p["coverage"]
    light = infinite_sheds.get_irradiance(
        tilt, facing, *sun, *rows, sky["ghi"], sky["dhi"], sky["dni"], albedo,
        bifaciality=bifaciality,
    )  # fmt: skip
    # Shade on a row's edge costs crystalline cells more than its area.
    mismatch = (
        0 if p["module"] == "thin film" else np.minimum(5 * light["shaded_fraction_front"], 1)
    )
    usable = light["poa_global"] - 0.5 * mismatch * light["poa_front_direct"]
    cells = pvlib.temperature.faiman(light["poa_global"], sky["temp_air"], sky["wind_speed"])
    area, rating = LAND * p["coverage"], INVERTER_WATTS * p["inverters"]
    direct = 0.92 * pvlib.pvsystem.pvwatts_dc(usable, cells, 1e3 * efficiency * area, drift)
    mwh = EVERY * pvlib.inverter.pvwatts(direct, rating / 0.96).sum() / 1e6
    clipped = np.maximum(direct - rating / 0.96, 0).sum() / direct.sum()

    steel = MOUNTS[p["mount"]] * (0.8 + 0.1 * p["height"] + 0.15 * (p["tilt"] / 60) ** 2)
    capital = area * (1e3 * efficiency * watt_price + steel + 30) + 0.14 * rating
    capital += LAND * (8 + ground_price)
    return float(0.09 * capital / mwh), [mwh / 1e3, 100 * clipped]
