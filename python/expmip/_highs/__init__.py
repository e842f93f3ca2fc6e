"""Every call of HiGHS. Each has a limit on its work, and leaves no state on the caller's thread.

HiGHS works to tolerances, so what it says is advice. Nothing here is a proof.
"""

from expmip._highs._linear_program import HUGE, LinearProgram, Outcome
from expmip._highs._milp import Answer, solve_milp

__all__ = ["HUGE", "Answer", "LinearProgram", "Outcome", "solve_milp"]
