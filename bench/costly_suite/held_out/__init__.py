"""Simulators that are kept out of tuning. Whoever tunes a solver should not read them."""
