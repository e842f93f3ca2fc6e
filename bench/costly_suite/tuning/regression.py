"""Machine learning: a support-vector regression of scikit-learn's diabetes data."""

import math
import warnings
from functools import cache
from typing import Any

import numpy as np

from expmip import Choice, Integer, Real

TRAINING = 150  # rows; the other 292 validate

SPACE = {
    "kernel": Choice(["rbf", "poly", "sigmoid"]),
    "C": Real(0.01, 100, log=True),
    "gamma": Real(1e-3, 3, log=True),
    "epsilon": Real(0.01, 1.5, log=True),
    "coef0": Real(-1, 2),  # not for rbf
    "degree": Integer(2, 5),  # only for poly
    "scaler": Choice(["StandardScaler", "MinMaxScaler", "RobustScaler"]),
    "features": Integer(2, 10),
}
CONSTRAINTS: list[Any] = []


@cache
def data(scaler: str) -> tuple[np.ndarray, np.ndarray]:
    """The scaled features, the most telling first, and the standardised target."""
    from sklearn import datasets, feature_selection, preprocessing

    x, y = datasets.load_diabetes(return_X_y=True)
    ranking = np.argsort(-feature_selection.f_regression(x[:TRAINING], y[:TRAINING])[0])
    x = getattr(preprocessing, scaler)().fit(x[:TRAINING]).transform(x)
    return x[:, ranking], (y - y[:TRAINING].mean()) / y[:TRAINING].std()


def simulate(p: dict[str, Any]) -> float:
    """The root mean square error in validation. A fit that does not converge fails."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import SVR

    x, y = data(p["scaler"])
    x = x[:, : p["features"]]
    keywords = {name: p[name] for name in ("kernel", "C", "gamma", "epsilon", "coef0", "degree")}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = SVR(**keywords, max_iter=10_000).fit(x[:TRAINING], y[:TRAINING])
    if model.fit_status_:
        return math.nan
    return math.sqrt(np.mean((model.predict(x[TRAINING:]) - y[TRAINING:]) ** 2))
