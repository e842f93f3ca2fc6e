"""Simulators on which a solver may be tuned. Each module has SPACE, CONSTRAINTS and simulate.

Prices, duties and limits are plausible, but made up unless a source is named.
"""
