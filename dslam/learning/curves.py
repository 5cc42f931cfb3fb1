"""The paper's three curves from a reading to a distance, by least squares in metres."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from dslam.events.arrays import Floats
from dslam.learning.problem import padded
from dslam.model import radio
from dslam.model.radio import RadioFactor

MODELS = ("linear", "quadratic", "logarithmic")


def feature_of(source: int, reading: Any) -> Floats:
    """`radio.paper_feature`, in NumPy."""
    return np.asarray(radio.paper_feature(source, reading))


def fit_curves(feature: Floats, distance: Floats) -> dict[str, Floats]:
    """The coefficients of each of `MODELS`, for `radio.paper_distance`."""
    powers = feature[:, None] ** np.arange(3)
    linear, quadratic = (np.linalg.lstsq(powers[:, :terms], distance)[0].astype(float) for terms in (2, 3))
    first = np.array([np.log(distance.mean() + 1e-3), 0.0])
    # Readings come in whole dB, so the mean distance at each is all that least squares needs.
    level, index, count = np.unique(feature.round(2), return_inverse=True, return_counts=True)
    mean = np.bincount(index, distance) / count
    fitted = least_squares(lambda c: np.sqrt(count) * (np.exp(np.minimum(c[0] + c[1] * level, 6.0)) - mean), first)
    return dict(zip(MODELS, (linear, quadratic, fitted.x), strict=True))


def predict(curves: dict[str, Any], model: str, feature: Floats) -> Floats:
    (column,) = padded(feature, least=4096)  # each new length would compile
    return np.asarray(radio.paper_distance(RadioFactor(**curves), model, column)[0], np.float64)[: len(feature)]


def curve_values(source: int, reading: Floats, distance: Floats, model: str) -> dict[str, np.ndarray]:
    """The curves as parameters, with the noise that `model` leaves."""
    feature = feature_of(source, reading)
    curves = fit_curves(feature, distance)
    guess = predict(curves, model, feature)
    noise = np.sqrt(np.mean(((distance - guess) / (guess + 1)) ** 2) + 1e-6)
    return {f"{radio.SOURCES[source]}.{name}": value for name, value in (curves | {"distance_noise": noise}).items()}
