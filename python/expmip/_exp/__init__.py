"""A run of the paper's algorithm: its loop, what it shares, and what it may claim."""
