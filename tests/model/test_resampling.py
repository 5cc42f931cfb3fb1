import jax
import numpy as np

from dslam.model import resampling

WEIGHTS = np.array([0.05, 0.0, 0.45, 0.2, 0.3])
LOG_WEIGHTS = np.log(WEIGHTS + 1e-30)
UNIFORMS = (np.arange(1000) + 0.5) / 1000


def test_systematic_copies_each_particle_in_proportion():
    ancestors = np.asarray(jax.jit(jax.vmap(resampling.systematic, (None, 0)))(LOG_WEIGHTS, UNIFORMS))
    copies = (ancestors[..., None] == np.arange(5)).sum(1)
    np.testing.assert_allclose(copies.mean(0), 5 * WEIGHTS, atol=2e-3)
    assert (np.abs(copies - 5 * WEIGHTS) < 1).all()


def test_multinomial_inverts_the_distribution():
    ancestors = jax.jit(jax.vmap(resampling.multinomial, (None, 0)))(LOG_WEIGHTS, UNIFORMS.reshape(-1, 5))
    np.testing.assert_allclose(np.bincount(np.ravel(ancestors)) / 1000, WEIGHTS, atol=2e-3)


def test_reweighing_survives_tiny_likelihoods():
    log_weights, evidence = jax.jit(resampling.reweigh)(np.log([0.5, 0.5]), np.log([1.0, 3.0]) - 1000)
    np.testing.assert_allclose(np.exp(log_weights), [0.25, 0.75], rtol=1e-3)
    np.testing.assert_allclose(evidence, np.log(2) - 1000, rtol=1e-3)


def test_resampling_keeps_the_gradient_of_a_weighted_mean():
    values = jax.numpy.arange(5.0)

    def mean_after(tilt, uniform):
        log_weights, _ = resampling.reweigh(LOG_WEIGHTS, tilt * values)
        ancestors = resampling.systematic(log_weights, uniform)
        return (jax.numpy.exp(resampling.reset_weights(log_weights, ancestors)) * values[ancestors]).sum()

    slopes = jax.jit(jax.vmap(jax.grad(mean_after), (None, 0)))(0.0, UNIFORMS)
    np.testing.assert_allclose(np.mean(slopes), WEIGHTS @ values**2 - (WEIGHTS @ values) ** 2, rtol=0.01)
