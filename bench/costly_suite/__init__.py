"""The benchmark of costly simulations: its problems, solvers, referee and scores."""
