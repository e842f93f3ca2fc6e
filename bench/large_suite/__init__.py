"""The problems and the peers of large.py."""
