"""``costly=True``: the search that spends its own time to save evaluations."""
