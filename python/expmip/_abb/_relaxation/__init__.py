"""The linear relaxation of a problem, and the bounds that it proves on a box."""
