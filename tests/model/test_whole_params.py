"""All that a fit produces passes through JAX and optax."""

from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import dslam
from tests.sensing.synthetic import walk

ADAPTED = Path(__file__).parents[1] / "released/version_2/phones.json"


def updated(params):
    optimiser = optax.adamw(0.01)
    gradient = jax.grad(lambda params: params.motion.stride_scale**2)(params)
    return optax.apply_updates(params, optimiser.update(gradient, optimiser.init(params), params)[0])


@pytest.mark.parametrize(
    "through",
    [jax.jit(lambda p: p), lambda p: jax.tree.map(lambda a: 1.01 * a, p), jax.jit(updated)],
    ids=["jit", "tree.map", "optax"],
)
def test_the_odometry_and_the_provenance_survive(through, tmp_path):
    params = dslam.Params.load(ADAPTED)
    through(dslam.Params.load("testbed"))  # a program that was compiled for another set must not hand that out
    after = through(params)
    assert params.odometry and (after.odometry, after.provenance) == (params.odometry, params.provenance)


def test_the_odometry_that_survived_is_the_one_that_finds_the_steps():
    logs = walk(12, heading=lambda t: 0.1 * t)
    params = dslam.Params.load(ADAPTED)
    broken = jax.jit(lambda p: p)(dslam.Params(odometry=params.odometry | {"weights": "AAAA"}))
    with pytest.raises(dslam.InputError, match="odometry cannot be read"):
        dslam.convert(logs, params=broken)
    assert dslam.convert(logs, params=jax.jit(lambda p: p)(params)).steps.equals(
        dslam.convert(logs, params=params).steps
    )


def test_bare_sets_stack():
    sets = [dslam.Params.load(name) for name in ("phones", "testbed")]
    with pytest.raises(ValueError, match=r"\.bare\(\)"):
        jax.tree.map(lambda *values: np.stack(values), *sets)
    both = jax.tree.map(lambda *values: np.stack(values), *(params.bare() for params in sets))
    assert both.bluetooth.level.tolist() == [params.bluetooth.level for params in sets]
