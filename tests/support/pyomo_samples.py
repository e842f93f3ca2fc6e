"""Pyomo models that several tests share."""

import numpy as np
import pytest

import expmip

pyo = pytest.importorskip("pyomo.environ")


def knapsack(domain=pyo.Integers):
    """Over the integers its maximum is 12, at a = 4 and b = 2."""
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(domain=domain, bounds=(0, 5)) for _ in range(2))
    m.weight = pyo.Constraint(expr=2 * m.a + 3 * m.b <= 14)
    m.disc = pyo.Constraint(expr=m.a**2 + m.b**2 <= 24)
    m.goal = pyo.Objective(expr=m.a * m.b + m.a, sense=pyo.maximize)
    return m


def free_model(objective, *rows):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.goal = pyo.Objective(expr=objective(m.x, m.y))
    m.rows = pyo.ConstraintList()
    for row in rows:
        m.rows.add(row(m.x, m.y))
    return m


def tariffs():
    """Two whole amounts that add up to 9, each with a default `Piecewise`; and their true cost."""
    amounts, prices = [0, 2, 5, 7, 10], [[4, 9, 1, 8, 3], [2, 7, 8, 0.5, 9]]
    m = pyo.ConcreteModel()
    m.x, m.price = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 10)), pyo.Var([0, 1])

    def price(_, k, x):
        return float(np.interp(x, amounts, prices[k]))

    m.tariff = pyo.Piecewise(
        [0, 1], m.price, m.x, pw_pts=amounts, pw_constr_type="EQ", f_rule=price
    )
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] == 9)
    m.goal = pyo.Objective(expr=m.price[0] + m.price[1])
    return m, lambda x: price(m, 0, x[0]) + price(m, 1, x[1])


def written(m, folder):
    m.write(str(folder / "m.nl"), io_options={"symbolic_solver_labels": True})
    return folder / "m.nl"


def written_and_read(m, folder):
    return expmip.read_nl(written(m, folder))
