"""The .sol file, in which a solver answers AMPL, Pyomo, JuMP or CasADi."""

import math

from scipy.optimize import OptimizeResult

from expmip._base._status import Status
from expmip._base._version import __version__
from expmip._cli._report import headline, verdict
from expmip._models._model import Model

# AMPL reads 0-99 as solved, 200-299 as infeasible, 300-399 as unbounded and 400-499 as stopped by
# a limit. A point without a proof belongs to the last: a larger budget might have bettered it.
_CODES = {"optimal": 0, "infeasible": 200, "unbounded": 300, "feasible": 400, "unknown": 470}
_LIMITS = {
    Status.MAXFUN: 0,
    Status.MAXTIME: 1,
    Status.F_TARGET: 2,
    Status.INTERRUPTED: 3,
    Status.MAXNODES: 4,
}
_OTHER_LIMIT = 9
# JuMP hands over the point of a 4xx answer only if the message has "time limit, feasible solution".
_FEASIBLE_AT_A_LIMIT = "Reported as: work or time limit, feasible solution."


def result_code(result: OptimizeResult) -> int:
    code = _CODES[verdict(result)]
    return code + _LIMITS.get(result.status, _OTHER_LIMIT) if code >= 400 else code


def solver_message(result: OptimizeResult) -> str:
    summary = f"expmip {__version__}: {headline(result)}"
    if result.success:
        summary += f"; objective {result.fun:.10g}"
    if math.isfinite(result.dual_bound):
        summary += f"; bound {result.dual_bound:.10g}"
    lines = [f"{summary}; {result.nfev} evaluations", " ".join(result.message.split())]
    if verdict(result) == "feasible":
        lines.append(_FEASIBLE_AT_A_LIMIT)
    return "".join(f"{line}\n" for line in lines)


def sol_text(model: Model, result: OptimizeResult) -> str:
    """It has a point only if that is feasible, as clients load whatever is there."""
    header = model._header
    point = result.x.tolist() if result.success else []
    # CasADi, which wants no code, takes the last lines for the duals and the point, unchecked.
    duals = [0] * header.rows if point and not header.wants_result_code else []
    tolerance = [] if header.bound_tolerance is None else [header.bound_tolerance]
    lines: list[object] = [solver_message(result)]  # a blank line ends the message
    if header.options:
        # The format announces the tolerance by counting two options too many.
        lines += ["Options", len(header.options) + 2 * len(tolerance), *header.options]
        lines += [header.rows, len(duals), header.variables, len(point), *tolerance]
    lines += [*duals, *point]
    if header.wants_result_code:
        lines.append(f"objno 0 {result_code(result)}")
    return "".join(f"{line}\n" for line in lines)
