"""The families of problems in the benchmark of claims. A seed settles a problem."""

import math
from collections.abc import Callable

import numpy as np

from claim_checks.formulas import EPS, HIDERS, OPERATORS, Formula, in_floats, operators_in, slopes
from claim_checks.parts import ANY, CONTINUOUS, DISCRETE, LISTS, Draft, plus, times
from claim_checks.problem import Problem, Row, Variable
from claim_checks.rounded import domain_edges, float32_data, rounded_data

MAXTIME = 0.4


def _with_decoy(d: Draft, term: Formula) -> Formula:
    """The term and a funnel, whose tip is a local minimum that another point narrowly beats.

    A wrong cut does no visible harm once the optimum is found. Here it gets the tip certified.
    """
    points = [[v.low for v in d.variables], [v.high for v in d.variables]]
    points += [d.point() for _ in range(d.choice([0, 1, 4]))]
    values = in_floats(term, np.array(points).T)
    ranked = [k for k in values.argsort(kind="stable") if abs(values[k]) < 1e100]
    if len(ranked) < 2 or values[ranked[0]] == values[ranked[-1]]:
        return plus(term, d.tilt())
    winner = d.choice([k for k in ranked if values[k] < values[ranked[-1]]])
    tip = d.choice([k for k in ranked if values[k] > values[winner]])
    arms = []
    for j, v in enumerate(d.variables):
        step = times(1 / (v.high - v.low or 1), plus(("x", j), -points[tip][j]))
        distance = {v.low: step, v.high: ("negative", step)}.get(points[tip][j], ("abs", step))
        arms.append(("sqrt", distance))
    funnel, drop = plus(*arms), float(values[tip] - values[winner])
    depth = d.choice([0.7, 0.9, 0.99]) / float(in_floats(funnel, np.array(points[winner])))
    d.problem.planted.append(points[winner])
    d.note("decoy")
    if d.chance(0.25):
        d.keywords["x0"] = points[tip]
    if drop > 1e-100 and d.chance(0.7):
        return plus(times(1 / drop, term), times(depth, funnel))
    return plus(term, times(depth * drop, funnel))


def one_operator(d: Draft, name: str, reach: float | None = None, bare: float = 0.45) -> Formula:
    """Operands start or end at an edge, and a tilt moves the optimum to any part of the range."""
    op = OPERATORS[name]
    count = d.randint(1, min(op.arity, 2))
    reach = reach or d.choice([None] * 10 + [1e-12, 1e-9, 1e-4, 30, 2000, 1e6, 1e12])
    if d.chance(bare):  # the operands are the variables themselves
        width = reach or d.choice([1.0, 2.0, 5.0])
        ends = [(edge, edge + d.sign() * width) for edge in d.choices(op.edges, k=count)]
        whole = [1 < width < 50 and a % 1 == 0 and d.chance(0.3) for a, _ in ends]
        d.use([Variable(*sorted(pair), w) for pair, w in zip(ends, whole, strict=True)])
        term = d.apply(name, lambda _: ("x", d.index()))
    else:
        d.add_variables(count, ANY + CONTINUOUS)
        term = d.apply(name, lambda edge: d.operand(d.index(), edge, reach))
    if d.chance(0.25):
        d.add_row(term)
        return d.choice([d.tilt, d.bowl])()
    if d.chance(0.7):
        return _with_decoy(d, times(d.sign(), term))
    others = d.choice([[d.tilt(0.5)], [times(d.weight(), d.bowl())], []])
    return plus(times(d.sign() / d.spread(term), term), *others)


def kinks(d: Draft) -> Formula:
    names = ["abs"] * 4 + ["minimum", "maximum", "less", "clip", "hypot", "to a constant"]
    return one_operator(d, d.choice([name for name in names if name in d.names()]), bare=0.75)


def extreme_operands(d: Draft) -> Formula:
    """Operators that exist because their textbook formulas overflow or cancel."""
    name = d.choice(["log1p", "expm1", "logaddexp", "logaddexp", "expit", "hypot"])
    reaches = [1e-9, 1e-12] if name in ("log1p", "expm1") else [2000, 1e6]
    return one_operator(d, name, d.choice(reaches))


def nested(d: Draft) -> Formula:
    d.add_variables(d.randint(1, 3), ANY)
    d.add_rows(0, 0, 1, 2)
    terms = [times(d.weight(), d.term(2)) for _ in range(d.randint(1, 2))]
    return _with_decoy(d, plus(*terms)) if d.chance(0.4) else plus(*terms, d.tilt(0.3))


def structured(d: Draft) -> Formula:
    """The shapes for which a solver has cuts of their own."""
    d.add_variables(d.randint(2, 3), ANY)
    lines = [d.operand(j) for j in range(len(d.variables))]
    sizes = [plus(share, d.choice([0.0, 0.0, 0.5])) for share in d.shares()]
    powers = [("to a constant", u, d.choice([-1.0, -0.5, 0.25, 0.5, 1.0, 2.0])) for u in sizes]
    shape = d.choice(
        [
            plus(*(times(d.weight(), ("multiply", *d.choices(lines, k=2))) for _ in range(4))),
            plus(("square", d.tilt()), ("square", d.tilt())),
            ("sqrt", plus(*(("square", u) for u in lines), d.choice([0.0, 1.0, -0.25]))),
            ("log", plus(*(("exp", u) for u in lines))),
            ("multiply", *powers[:2]),
            ("divide", d.tilt(), plus(*sizes)),
            ("multiply", sizes[0], ("log", sizes[0])),
        ]
    )
    d.add_rows(0, 0, 1)
    if d.chance(0.35):
        d.add_row(shape)
        return d.tilt()
    shape = times(d.weight(), shape)
    return _with_decoy(d, shape) if d.chance(0.5) else plus(shape, d.tilt(0.5))


def lattice_rows(d: Draft) -> Formula:
    d.add_variables(d.randint(1, 3), d.choice([DISCRETE, LISTS]))
    d.add_rows(1, 1, 2, 3)
    return d.plain_objective()


def mixed_rows(d: Draft) -> Formula:
    d.add_variables(d.randint(1, 3), ANY)
    d.add_rows(1, 1, 2)
    return d.plain_objective()


def noise_rows(d: Draft) -> Formula:
    """An identity as a row: it holds everywhere, but for rounding."""
    d.add_variables(d.randint(2, 3), DISCRETE if d.keywords["method"] == "direct" else ANY)
    parts = [plus(("abs", d.operand(j)), 1.0) for j in range(len(d.variables))]
    u, total = parts[0], plus(*parts)
    one = d.choice(
        [
            plus(*(("divide", part, total) for part in parts)),
            plus(("square", ("sin", total)), ("square", ("cos", total))),
            ("divide", ("exp", ("log", total)), total),
            ("divide", ("square", ("sqrt", total)), total),
            ("subtract", plus(u, 0.1, 0.9), u),
        ]
    )
    # Scaled noise around 0 is, to a black box, a row like any other. So the bound takes the scale.
    unit = d.scale("row", 0.5)
    body, level = d.choice([(("subtract", one, 1.0), 0.0), (times(unit, one), unit)])
    ranges = [(level, level), (level, level), (-math.inf, level), (level, math.inf)]
    d.rows.append(Row(body, *d.choice(ranges)))
    d.add_rows(0, 0, 1)
    return d.choice([d.tilt, d.bowl])()


def parallel_rows(d: Draft) -> Formula:
    """x - y >= gap and (1 + tilt) y >= x, which meet far away: inside the bounds, or not."""
    tilt, gap = 10.0 ** -d.randint(3, 11), d.choice([1.0, 1.0, 3.0])
    far = float(round(gap / tilt))
    low, high = d.choice([(0, 4 * far), (0, 4 * far), (0, far // 2), (2 * far - 2, 2 * far + 3)])
    integer, is_open = d.chance(0.4), d.problem.as_model and d.chance(0.7)
    d.use([Variable(float(low), high, integer, open_above=is_open) for _ in range(2)])
    first, second = d.scale("row", 0.2), d.scale("row", 0.2)
    d.rows.append(Row([first, -first], gap * first, d.choice([math.inf, gap * first])))
    d.rows.append(Row([-second, (1 + tilt) * second], 0.0))
    d.problem.planted += [[y + gap, y] for y in (far + 1, float(round(1.01 * far)), 2 * far)]
    return d.choice([("x", 0), plus(("x", 0), ("x", 1)), ("square", times(1 / far, ("x", 1)))])


def large_whole_numbers(d: Draft) -> Formula:
    """Rows that a unit decides, on numbers so large that a relative tolerance would hide it."""
    base = d.choice([1, 2, 5]) * 10.0 ** d.randint(6, 14)
    if d.chance(0.4):
        values = [base / 2, base + d.choice([-1, 1]), 2.5 * base]
        d.use([Variable(values[0], values[-1], listed=values)])
        body, ranges = [1.0], [(-math.inf, base), (base, math.inf), (base, base)]
        formula, objective = ("x", 0), times(d.sign(), ("x", 0))
    else:
        d.use([Variable(base, base + 5, integer=True) for _ in range(2)])
        step = d.choice([-1.0, -1.0, 1.0])
        level = base + step * base + d.randint(1, 6)
        body, ranges = [1.0, step], [(level, level), (level, math.inf), (-math.inf, level)]
        formula, objective = plus(("x", 0), times(step, ("x", 1))), d.choice([d.tilt, d.bowl])()
    d.rows.append(Row(d.choice([body, body, formula]), *d.choice(ranges)))
    return objective


def barely_infeasible(d: Draft) -> Formula:
    """Two rows that leave a gap or a sliver, or one that lies just past all sampled values."""
    d.add_variables(d.randint(1, 3), d.choice([DISCRETE, ANY]))
    body = d.linear_body() if d.chance(0.5) else d.nonlinear_body()
    values = [*map(float, d.values_of(body))] or [0.0]
    margin = d.spread(body) * d.choice([0.5, 1e-2, 1e-4, 1e-8, 0, -1e-8, -1e-4])
    if d.chance(0.5):
        d.rows.append(Row(body, lower=max(values) + margin))
    else:
        d.rows += [Row(body, upper=values[0]), Row(body, lower=values[0] + margin)]
    return d.plain_objective()


def _partly_undefined(d: Draft) -> Formula:
    u = d.operand(d.index())
    hole = ("subtract", ("square", u), d.choice([1e-4, 0.01, 0.3]))
    return d.choice([("sqrt", plus(u, 0.1)), ("sqrt", hole), ("log", hole), ("arcsin", u)])


def failing_points(d: Draft) -> Formula:
    d.add_variables(d.randint(1, 3), DISCRETE if d.keywords["method"] == "direct" else ANY)
    d.add_rows(0, 0, 1)
    if d.chance(0.3):
        d.add_row(_partly_undefined(d))
        return d.plain_objective()
    return plus(times(d.choice([0, 1, -1]), _partly_undefined(d)), d.plain_objective())


def hidden_failures(d: Draft) -> Formula:
    """The optimum lies in a small hole, where a NaN is replaced by 0."""
    d.use([Variable(0.0, 10.0)])
    d.anchor = [round(d.uniform(0.5, 9.5), 1)]
    hole = ("subtract", ("square", plus(("x", 0), -d.anchor[0])), 10.0 ** -d.randint(2, 8))
    hidden = (d.choice(list(HIDERS)), plus(100.0, (d.choice(["sqrt", "sqrt", "log"]), hole)))
    return plus(hidden, times(2 * d.weight(), ("x", 0)))


def free_variables(d: Draft) -> Formula:
    d.add_variables(d.randint(1, 2), ("real", "real", "integer", "scaled real", "offset integer"))
    d.add_rows(0, 1, 1, 2)
    for v in d.variables:
        v.open_below, v.open_above = d.choice([(True, True), (True, False), (False, True)])
    if d.chance(0.25):  # a well, far outside any box that a solver would invent
        far = d.sign() * 10.0 ** d.randint(3, 11)
        d.problem.planted.append([far, *d.anchor[1:]])
        well = ("exp", ("negative", ("square", plus(("x", 0), -far))))
        return ("subtract", ("tanh", d.bowl()), times(3, well))
    return d.choice([d.bowl, d.plain_objective, lambda: plus(d.bowl(), d.term())])()


def lipschitz(d: Draft) -> Formula:
    """Terms of known slope, and a narrow cone that is just as steep as the constant allows."""
    d.add_variables(d.randint(1, 2), ANY)
    d.add_rows(0, 0, 1)
    names = [name for name in d.names() if OPERATORS[name].slope]
    terms = [
        times(d.weight(), d.apply(name, lambda edge: d.operand(d.index(), edge)))
        for name in d.choices(names, k=d.randint(1, 2))
    ]
    if d.chance(0.5):
        tip, steepness = d.point(), d.choice([3, 10, 40])
        sides = [
            ("abs", times(steepness / (v.high - v.low or 1), plus(("x", j), -tip[j])))
            for j, v in enumerate(d.variables)
        ]
        cone = ("minimum", plus(*sides, -1.0), 0.0)
        terms = d.choice([[cone], [cone, times(0.1, terms[0])]])
        d.problem.planted.append(tip)
    if d.chance(0.15):
        terms.append(("multiply", 0.0, _partly_undefined(d)))
    return plus(*terms)


def earlier_results(d: Draft) -> Formula:
    """A problem of another family, which goes on from a short run."""
    d.problem.known, d.problem.earlier_budget = d.choice(["pairs", "journal"]), d.randint(1, 8)
    d.note(f"known, as {d.problem.known}")
    return d.choice([lattice_rows, lattice_rows, mixed_rows, failing_points, rounded_data])(d)


# Each with its turns in a round, its share of method="abb", and its share of .nl models.
_FAMILIES: list[tuple[Callable[..., Formula], int, float, float]] = [
    (one_operator, 9, 1, 0.25),
    (kinks, 3, 1, 0.2),
    (extreme_operands, 1, 1, 0),
    (hidden_failures, 1, 1, 0),
    (nested, 2, 0.85, 0.2),
    (structured, 2, 1, 0.2),
    (lattice_rows, 5, 0.45, 0.15),
    (mixed_rows, 2, 0.75, 0.2),
    (noise_rows, 1, 0.4, 0.15),
    (parallel_rows, 1, 0.6, 0.5),
    (large_whole_numbers, 1, 0.5, 0.2),
    (barely_infeasible, 2, 0.55, 0.2),
    (failing_points, 2, 0.35, 0.1),
    (free_variables, 2, 0.8, 1),
    (lipschitz, 4, 0, 0.1),
    (rounded_data, 3, 0.7, 0.35),
    (float32_data, 2, 0.7, 0.35),
    (domain_edges, 1, 0.9, 0.35),
    (earlier_results, 3, 0.5, 0.6),
]
_ROUND = [entry for entry in _FAMILIES for _ in range(entry[1])]


def generate(seed: int) -> Problem:
    d = Draft(seed)
    problem = d.problem
    lap, turn = divmod(seed, len(_ROUND))
    family, turns, abb_share, model_share = _ROUND[turn]
    problem.family = family.__name__.replace("_", " ")
    d.keywords["method"] = "abb" if d.chance(abb_share) else "direct"
    problem.as_model = d.chance(model_share)
    if family is one_operator:
        name = list(OPERATORS)[(lap * turns + turn) % len(OPERATORS)]
        problem.as_model &= OPERATORS[name].nl is not None
        d.finish(one_operator(d, name))
    else:
        d.finish(family(d))
    problem.maximise = problem.as_model and d.chance(0.5 if problem.known else 0.3)
    may_bound = family in (rounded_data, float32_data) and d.keywords["method"] == "direct"
    has_slopes = "square" not in set(operators_in(problem.objective))
    if family is lipschitz or (may_bound and has_slopes):
        _add_constants(d)
    _add_settings(d)
    return problem


def _add_constants(d: Draft) -> None:
    constants = slopes(d.problem.objective, len(d.variables)) * d.choice([1 + 16 * EPS, 1.5])
    is_single = d.chance(0.3)
    d.keywords["lipschitz"] = float(np.linalg.norm(constants)) if is_single else constants.tolist()
    d.note("lipschitz, one number" if is_single else "lipschitz, for each variable")


def _add_settings(d: Draft) -> None:
    points = math.prod(v.count for v in d.variables)
    budget = 3 * int(points) + 100 if points < 300 else 400 if "lipschitz" in d.keywords else 120
    if d.chance(0.18):
        budget = d.choice([1, 2, 3, 5, 9, 20])
        d.note("cut short")
    d.keywords.update(maxfun=budget, maxtime=MAXTIME, polish=d.chance(0.5), relax=d.chance(0.5))
    if d.chance(0.15):
        d.keywords.setdefault("x0", d.point())
    if "x0" in d.keywords:
        d.note("x0")
    d.note(f"method={d.keywords['method']}")
    for name in ("polish", "relax"):
        d.note(f"{name}={d.keywords[name]}")
    if d.problem.as_model:
        d.note("model, maximised" if d.problem.maximise else "model, minimised")
    for row in d.rows:
        kind = "equality" if row.lower == row.upper else "inequality"
        d.note(f"{'linear' if row.is_linear else 'nonlinear'} {kind}")
