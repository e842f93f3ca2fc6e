"""Operations: staff a call centre through a morning's peak, for premium and ordinary callers."""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from expmip import Choice, Integer, Real

PERIOD = 20.0  # minutes
CALLS = [8, 12, 19, 26, 24, 18, 12, 10, 15, 13]  # in each period
HANDLING = 6.0  # minutes, on average

SPACE = {
    **{f"agents{i}": Integer(2, 14) for i in range(len(CALLS))},
    "waiting_lines": Integer(1, 12),
    "overflow_minutes": Real(0.5, 12, log=True),  # then a call goes to a contractor
    "order": Choice(["first come", "last come", "premium first"]),
}
# The share of all calls answered in 30 s, and the premium callers' mean wait in minutes.
CONSTRAINTS = [NonlinearConstraint(None, [0.7, -np.inf], [np.inf, 0.25])]


@cache
def morning() -> tuple[dict[str, list[float]], Any]:
    """The gaps between calls and the calls' lengths, which are the same for every design."""
    import ciw

    rng = np.random.default_rng(0)
    times = np.sort(np.concatenate([PERIOD * (i + rng.random(n)) for i, n in enumerate(CALLS)]))
    premium = rng.random(len(times)) < 0.25
    lengths = rng.gamma(2, HANDLING / 2, len(times)).tolist()

    class Handling(ciw.dists.Distribution):
        def sample(self, t: float | None = None, ind: Any = None) -> float:
            return lengths[ind.id_number - 1]

    callers = {"premium": times[premium], "ordinary": times[~premium]}
    gaps = {name: [*np.diff(at, prepend=0).tolist(), np.inf] for name, at in callers.items()}
    return gaps, Handling()


def simulate(p: dict[str, Any]) -> tuple[float, list[float]]:
    """The cost of wages, lines, waits, and calls that are passed on or find no line."""
    import ciw

    gaps, handling = morning()
    agents = [p[f"agents{i}"] for i in range(len(CALLS))]
    ends = [PERIOD * i for i in range(1, len(CALLS))] + [1e4]  # the last shift clears the queue

    def engaged(n: int, next_node: Any, **_: Any) -> float:
        waiting = sum(not caller.server for caller in next_node.all_individuals)
        return float(waiting >= p["waiting_lines"])

    order = ciw.disciplines.LIFO if p["order"] == "last come" else ciw.disciplines.FIFO
    ciw.seed(0)
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Sequential(gaps[name])] for name in gaps},
        service_distributions={name: [handling] for name in gaps},
        reneging_time_distributions={
            name: [ciw.dists.Deterministic(p["overflow_minutes"])] for name in gaps
        },
        baulking_functions={name: [engaged] for name in gaps},
        priority_classes={"premium": 0, "ordinary": int(p["order"] == "premium first")},
        service_disciplines=[order],
        number_of_servers=[ciw.Schedule(agents, ends)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e3)
    calls = simulation.get_all_records()

    fees = {"service": 0, "renege": 7, "baulk": 15}
    queued = [call for call in calls if call.record_type != "baulk"]
    cost = 10 * sum(agents) + 2 * p["waiting_lines"] + sum(fees[c.record_type] for c in calls)
    cost += 0.3 * sum(call.waiting_time for call in queued)
    prompt = sum(call.record_type == "service" and call.waiting_time <= 0.5 for call in queued)
    premium = np.mean([call.waiting_time for call in queued if call.customer_class == "premium"])
    return cost, [prompt / sum(CALLS), premium]
