"""Local solves that spend few evaluations: SQP, rounding onto the rows, and what they learn."""
