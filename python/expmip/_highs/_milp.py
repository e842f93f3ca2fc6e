"""Mixed-integer linear programs, limited in nodes so that no answer depends on the clock."""

import threading
import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from expmip._base._types import Flags, Floats
from expmip._highs._stdout import muted

# The simplex method can cycle inside one node, where only a time limit ends it. This one is
# hundreds of times what a solve needs, so that it decides nothing else.
_LEAST_SECONDS = 10.0
_SECONDS_PER_ENTRY_AND_NODE = 1e-4
_ROOT_NODES = 100  # the root's cuts and heuristics cost about as much as this many nodes
_SECONDS_TO_CANCEL = 1.0
# HiGHS counts through an integer's range in 32 bits, and may not return if that overflows.
_LARGEST_INTEGER = 1e9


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
    seconds = min(max(seconds, 0.0) + 0.02, stuck)
    near = np.maximum(box[0], -_LARGEST_INTEGER), np.minimum(box[1], _LARGEST_INTEGER)
    is_counted = integer & (near[0] <= near[1])
    options = {
        "output_flag": False,
        "threads": 1,
        "mip_max_nodes": nodes,
        "mip_rel_gap": gap,
        "mip_heuristic_run_feasibility_jump": False,  # it costs more than a small solve
        "time_limit": seconds,
    }
    if np.any(is_counted & (near[1] - near[0] >= _LARGEST_INTEGER)):
        options["presolve"] = "off"  # in HiGHS 1.10 it may walk such a range, and heeds no limit
    highs: Any = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    statuses = (
        highs.addVars(cost.size, *np.where(is_counted, near, box)),
        highs.changeColsCost(cost.size, columns, cost),
        highs.changeColsIntegrality(cost.size, columns, is_counted.astype(np.uint8)),
        highs.addRows(
            len(rows[1]), *rows[1:], matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        ),
    )
    if highspy.HighsStatus.kError in statuses:
        return Answer(None)
    with muted():
        if not _ran_on_own_thread(highs, seconds):
            return Answer(None)
    if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return Answer(None, highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)
    x = np.array(highs.getSolution().col_value)
    return Answer(np.clip(np.where(integer, np.rint(x), x), *box))


def _ran_on_own_thread(highs: Any, seconds: float) -> bool:
    """Ctrl-C then raises here and not inside HiGHS, whose scheduler ends with that thread.

    A run that heeds neither its time limit nor its callback is left behind.
    """
    cancelled, ended = threading.Event(), threading.Event()

    def poll(event: Any) -> None:
        event.data_in.user_interrupt = cancelled.is_set()

    def run() -> None:
        try:
            highs.run()
        finally:
            ended.set()

    highs.cbMipInterrupt.subscribe(poll)
    thread, deadline = threading.Thread(target=run, daemon=True), time.monotonic() + seconds
    thread.start()
    try:
        while not ended.wait(0.1) and time.monotonic() < deadline:
            pass  # on Windows, no signal ends a wait
    finally:
        cancelled.set()
        thread.join(_SECONDS_TO_CANCEL)
    return ended.is_set()
