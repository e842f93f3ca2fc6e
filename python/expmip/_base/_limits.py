"""The largest problems and runs. docs/api.md lists these limits."""

MOST_VARIABLES = 100_000
MOST_ROWS = 1_000_000
LARGEST_WHOLE = 2.0**53  # doubles hold every integer below this, and no more
NO_BUDGET = 2**62  # a count of evaluations that no run reaches, and that a long long holds
MOST_PATH_ROWS = 32  # nonlinear ones, each of which the penalty path holds as a dense row
