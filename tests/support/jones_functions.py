"""The nine test functions of Jones, Perttunen and Stuckman (1993), with their optima."""

import numpy as np

SHEKEL_CENTRES = np.array(
    [
        [4, 4, 4, 4],
        [1, 1, 1, 1],
        [8, 8, 8, 8],
        [6, 6, 6, 6],
        [3, 7, 3, 7],
        [2, 9, 2, 9],
        [5, 5, 3, 3],
        [8, 1, 8, 1],
        [6, 2, 6, 2],
        [7, 3.6, 7, 3.6],
    ]
)
SHEKEL_WIDTHS = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])
HARTMAN_DEPTHS = np.array([1, 1.2, 3, 3.2])
HARTMAN_3 = (
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [
        [0.3689, 0.117, 0.2673],
        [0.4699, 0.4387, 0.747],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ],
)
HARTMAN_6 = (
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.665],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ],
)


def shekel(wells):
    centres, widths = SHEKEL_CENTRES[:wells], SHEKEL_WIDTHS[:wells]
    return lambda x: -np.sum(1 / (((x - centres) ** 2).sum(axis=1) + widths))


def hartman(steepness, centres):
    return lambda x: -HARTMAN_DEPTHS @ np.exp(-(steepness * (x - centres) ** 2).sum(axis=1))


def branin(x):
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def goldstein_price(point):
    x, y = point
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return first * (30 + (2 * x - 3 * y) ** 2 * second)


def six_hump_camel(point):
    x, y = point
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2


def shubert(x):
    k = np.arange(1, 6)
    return np.prod((k * np.cos((k + 1) * x[:, None] + k)).sum(axis=1))


# name: function, bounds, optimum, evaluations to 0.01 % error in the paper
PROBLEMS = {
    "shekel-5": (shekel(5), [(0, 10)] * 4, -10.1531996790582, 155),
    "shekel-7": (shekel(7), [(0, 10)] * 4, -10.4029405668187, 145),
    "shekel-10": (shekel(10), [(0, 10)] * 4, -10.5364098166920, 145),
    "hartman-3": (hartman(*HARTMAN_3), [(0, 1)] * 3, -3.86278214782076, 199),
    "hartman-6": (hartman(*HARTMAN_6), [(0, 1)] * 6, -3.32236801141551, 571),
    "branin": (branin, [(-5, 10), (0, 15)], 0.397887357729739, 195),
    "goldstein-price": (goldstein_price, [(-2, 2)] * 2, 3.0, 191),
    "six-hump-camel": (six_hump_camel, [(-3, 3), (-2, 2)], -1.03162845348988, 285),
    "shubert": (shubert, [(-10, 10)] * 2, -186.730908831024, 2967),
}
