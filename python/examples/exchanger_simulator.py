"""A toy simulator of a heat exchanger, for external_program.py. It is flawed on purpose."""

import json
import math
import sys
import time
import zlib

# The price of a tube, and its wall's resistance to heat.
ALLOYS = {"steel": (21, 0.62), "copper": (26, 0.21), "titanium": (58, 0.45)}


def report(tubes, flow, alloy):
    price, wall = ALLOYS[alloy]
    speed = flow / (0.12 * tubes)
    conductance = 0.1 * tubes / (wall + 0.3 / speed**0.8)
    duty = 4.2 * flow * 40 * (1 - math.exp(-conductance / (4.2 * flow)))
    return {"cost": price * tubes + 45 * flow * speed**2, "duty": duty, "speed": speed}


if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        design = json.load(file)
    luck = zlib.crc32(repr(design).encode()) % 100
    if luck < 1:
        time.sleep(3600)
    if luck < 6 or design["flow"] > design["tubes"]:
        sys.exit("the solver diverged")
    print(json.dumps(report(**design)))
