import jax
import jax.numpy as jnp
import numpy as np

from dslam import Params
from dslam.estimators.joint import corridors, gaussian
from dslam.estimators.standard import TickLegs
from dslam.model import motion

PARAMS, INDEX = Params.load("phones"), gaussian.Index(1, 0, 0)
ALONG_X = jnp.array([500.0, 0.0, 500.0])
from_legs = jax.jit(corridors.from_legs, static_argnums=1)


def leg(own_bias, shared_bias):
    """The measurement and the axes after 2 m towards x by the compass, with these estimates of the heading bias."""
    gain = INDEX.user(jnp.array(0), motion.GAIN)
    mean = jnp.zeros(INDEX.size).at[gain].set([np.cos(own_bias), np.sin(own_bias)]).at[INDEX.shared[1]].set(shared_bias)
    legs = TickLegs(jnp.array([True]), jnp.array([0]), jnp.array([0.0]), jnp.array([2.0]))
    return from_legs(gaussian.Gaussian(mean, 0.01 * jnp.eye(INDEX.size)), INDEX, PARAMS, legs, ALONG_X)


def test_a_corrected_heading_does_not_move_the_axes():
    measured, axes = leg(0.1, 0.0)
    np.testing.assert_allclose(axes, [502, 0, 502], atol=1e-4)
    np.testing.assert_allclose(measured.residual / -measured.weight[:, 2], [-0.1], atol=1e-4)


def test_a_bias_that_everybody_shares_is_not_taken_back():
    np.testing.assert_allclose(leg(0.1, 0.1)[0].residual, 0, atol=1e-4)
