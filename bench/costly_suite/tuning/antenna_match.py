"""Radio: match an antenna to 50 ohms from 824 to 960 MHz, with a line and two lumped parts."""

from functools import cache
from typing import Any

import numpy as np

from expmip import Choice, Real

PARTS = ["inductor", "capacitor", "shunt_inductor", "shunt_capacitor"]
CENTRE = 2 * np.pi * 892e6  # rad/s

SPACE = {
    "line_degrees": Real(0, 180),
    **{f"part{i}": Choice(PARTS) for i in range(2)},
    **{f"reactance{i}": Real(5, 500, log=True) for i in range(2)},  # ohms at the centre
}
CONSTRAINTS: list[Any] = []


@cache
def band_and_antenna() -> tuple[Any, Any]:
    import skrf

    band = skrf.Frequency(824, 960, 11, unit="MHz")
    medium = skrf.media.DefinedGammaZ0(band, z0=50, gamma=1j * band.w / 3e8)
    resonator = 18 + 1j * (band.w * 26e-9 - 1 / (band.w * 1.3e-12))
    impedance = 1 / (1 / resonator + 1j * band.w * 1.5e-12)
    return medium, medium.load((impedance - 50) / (impedance + 50))


def simulate(p: dict[str, Any]) -> float:
    """The largest reflection coefficient in the band."""
    medium, antenna = band_and_antenna()
    network = medium.line(np.radians(p["line_degrees"]) * 3e8 / CENTRE, "m") ** antenna
    for i in range(2):
        part, ohms = p[f"part{i}"], p[f"reactance{i}"]
        size = ohms / CENTRE if part.endswith("inductor") else 1 / (ohms * CENTRE)
        network = getattr(medium, part)(size) ** network
    return float(abs(network.s).max())
