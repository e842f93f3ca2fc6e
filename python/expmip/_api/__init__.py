"""The public functions, and the run that they put together."""
