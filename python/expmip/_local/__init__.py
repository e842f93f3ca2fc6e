"""Sets up the core's local solver, and rounds with it."""
