"""Step 1 by DIRECT, and the local searches that share its evaluations."""
