"""Marks some cases of a test as slow, so that a quick run keeps a few and CI runs them all."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def quick_only(quick, cases):
    """The cases of one parameter, all slow but for those in `quick`."""
    return [case if case in quick else slow(case) for case in cases]


def seeds(count, quick):
    """range(count), all slow but for the first `quick`."""
    return quick_only(range(quick), range(count))
