"""Formulas: recorded on tapes, traced from Python, and lifted into linear forms."""
