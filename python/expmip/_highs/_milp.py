"""Mixed-integer linear programs, limited in nodes so that no answer depends on the clock."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from expmip._types import Flags, Floats

from ._stdout import muted

# The simplex method can cycle inside one node, where only a time limit ends it. This one is
# hundreds of times what a solve needs, so that it decides nothing else.
_LEAST_SECONDS = 10.0
_SECONDS_PER_ENTRY_AND_NODE = 1e-4
_ROOT_NODES = 100  # the root's cuts and heuristics cost about as much as this many nodes
_SECONDS_TO_CANCEL = 1.0


class Answer(NamedTuple):
    x: Floats | None
    looks_infeasible: bool = False


def solve_milp(
    cost: Floats,
    rows: tuple[Any, Floats, Floats],
    box: tuple[Floats, Floats],
    integer: Flags,
    *,
    nodes: int,
    gap: float = 1e-4,
    seconds: float = np.inf,
) -> Answer:
    """The best point found within `nodes` nodes.

    `seconds` is the time left to the whole run, so it cuts short only a run that is ending.
    """
    import highspy  # most runs never load it

    matrix, columns = sparse.csr_array(rows[0]), np.arange(cost.size, dtype=np.int32)
    stuck = _LEAST_SECONDS + _SECONDS_PER_ENTRY_AND_NODE * matrix.nnz * (nodes + _ROOT_NODES)
    options = {
        "output_flag": False,
        "threads": 1,
        "mip_max_nodes": nodes,
        "mip_rel_gap": gap,
        "mip_heuristic_run_feasibility_jump": False,  # it costs more than a small solve
        "time_limit": min(max(seconds, 0.0) + 0.02, stuck),
    }
    highs: Any = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    statuses = (
        highs.addVars(cost.size, *box),
        highs.changeColsCost(cost.size, columns, cost),
        highs.changeColsIntegrality(cost.size, columns, integer.astype(np.uint8)),
        highs.addRows(
            len(rows[1]), *rows[1:], matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        ),
    )
    if highspy.HighsStatus.kError in statuses:
        return Answer(None)
    with muted():
        _run_on_own_thread(highs)
    if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return Answer(None, highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)
    x = np.array(highs.getSolution().col_value)
    return Answer(np.clip(np.where(integer, np.rint(x), x), *box))


def _run_on_own_thread(highs: Any) -> None:
    """Ctrl-C then raises here and not inside HiGHS, whose scheduler ends with that thread."""
    cancelled = threading.Event()

    def poll(event: Any) -> None:
        event.data_in.user_interrupt = cancelled.is_set()

    highs.cbMipInterrupt.subscribe(poll)
    pool = ThreadPoolExecutor(1)
    running = pool.submit(highs.run)
    try:
        while not running.done():
            wait([running], 0.1)  # on Windows, no signal ends a wait
    finally:
        cancelled.set()
        wait([running], _SECONDS_TO_CANCEL)
        pool.shutdown(wait=running.done())
    running.result()
