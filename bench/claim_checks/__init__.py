"""The random problems of claims.py, and their referee."""
