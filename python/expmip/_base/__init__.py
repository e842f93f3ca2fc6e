"""What every other room may use: types, settings, statuses and the meaning of feasibility."""
