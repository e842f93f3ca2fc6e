"""The evaluator refuses arrays that its loops would read beyond."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from expmip._api._study import open_study
from expmip._base._settings import Settings

pytestmark = pytest.mark.core


@pytest.fixture
def evaluator():
    settings = Settings(constraints=NonlinearConstraint(np.sin, [0, 0], [1, 1]))
    with open_study(np.sum, [(0, 1)] * 2, (), settings) as study:
        yield study.run.state.evaluator


@pytest.mark.parametrize("lengths", [(1, 2), (2, 1), (3, 3), (0, 0)])
def test_arrays_of_another_length_change_nothing(evaluator, lengths):
    with pytest.raises(ValueError, match="2 lower and 2 upper"):
        evaluator.set_box(*map(np.zeros, lengths))
    with pytest.raises(ValueError, match="2 tolerances and weights"):
        evaluator.rescale_rows(*map(np.ones, lengths))
    assert evaluator.store.x(evaluator.id([5, 5])).tolist() == [1, 1]
