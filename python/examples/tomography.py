"""Discrete tomography: a casting's cross-section, 4,096 pixels of metal or air, from a few X-rays.

    python tomography.py [picture.png]

Many grey images fit so few rays, and rounding one of them gives a poor answer. The penalty leads
to the one that is black and white.
"""

import sys

import numpy as np
from scipy import sparse

import expmip

SIDE, VIEWS, EDGE_COST = 64, 7, 0.1
ys, xs = np.mgrid[:SIDE, :SIDE].reshape(2, -1) - (SIDE - 1) / 2


def casting() -> np.ndarray:
    """A disc with pores."""
    is_metal = np.hypot(xs, ys) < 0.47 * SIDE
    for x, y, size in np.random.default_rng(0).uniform([-26, -26, 1.5], [26, 26, 4], (40, 3)):
        is_metal &= np.hypot(xs - x, ys - y) > size
    return is_metal.astype(float)


def view(angle: float) -> sparse.coo_array:
    """A row for each ray. A pixel is shared between the two that pass nearest."""
    ray, share = np.divmod(xs * np.cos(angle) + ys * np.sin(angle) + 0.75 * SIDE, 1)
    places = np.r_[ray, ray + 1].astype(int), np.tile(np.arange(SIDE**2), 2)
    return sparse.coo_array((np.r_[1 - share, share], places))


truth = casting()
rays = sparse.vstack([view(np.pi * (k + 0.3) / VIEWS) for k in range(VIEWS)], format="csr")
measured = rays @ truth
line = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE))
edges = sparse.vstack([sparse.kron(line, np.eye(SIDE)), sparse.kron(np.eye(SIDE), line)], "csr")


def misfit(image: np.ndarray) -> tuple[float, np.ndarray]:
    """With a little for each edge, as pores are round. It returns the gradient too."""
    errors, steps = rays @ image - measured, edges @ image
    return errors @ errors + EDGE_COST * steps @ steps, 2 * (
        rays.T @ errors + EDGE_COST * (edges.T @ steps)
    )


if __name__ == "__main__":
    bounds = [(0, 1)] * SIDE**2
    grey = expmip.minimize(misfit, bounds, jac=True, maxfun=500).x
    result = expmip.minimize(misfit, bounds, jac=True, integrality=True, maxfun=1000)
    images = {"the casting": truth, "relaxed, then rounded": np.rint(grey), "expmip": result.x}
    wrong = {name: np.count_nonzero(image != truth) for name, image in images.items()}
    print(
        f"Wrong pixels: {wrong['relaxed, then rounded']} by rounding, {wrong['expmip']} by expmip"
    )

    if sys.argv[1:2] and sys.argv[1].endswith(".png"):
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7.5, 2.8), layout="constrained")
        for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
            colours = np.where((image != truth)[:, None], [0.85, 0.2, 0], 1 - 0.7 * image[:, None])
            axes.imshow(colours.reshape(SIDE, SIDE, 3))
            axes.set_title(name if image is truth else f"{name}: {wrong[name]} wrong", size=10)
            axes.set_axis_off()
        figure.savefig(sys.argv[1], dpi=90)
