"""The online methods and their gradients lower for CUDA, stay on the device, and never multiply in TF32."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

import dslam
from dslam import Params, Settings, estimators
from dslam.estimators.layout import Sizes
from dslam.evaluation.programs import Inputs, one_run, sharded
from dslam.events.slots import user_slots
from tests.evaluation.cases import TINY


def faults(function, *arguments):
    """What keeps the exported program from running on a GPU at full precision. Export itself refuses callbacks."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    to_host = re.findall(r"custom_call @\w*(?:callback|lapack)\w*|stablehlo\.(?:send|recv|infeed|outfeed)\b", text)
    return [line for line in products if line.count("HIGHEST") < 2] + to_host


def at_least_16(needed):
    return Sizes(*(max(size, 16) for size in needed))


def inputs(method, settings):
    scene = estimators.get(method).scene(dslam.simulate(0, range_period=2, known_anchors=1, **TINY), settings)
    events = estimators.get(method).prepare(scene, settings)
    if method == "joint":  # with room for every kind of event, since the code for an absent kind is left out
        events = estimators.get(method).lay_out(scene, settings, at_least_16, user_slots(scene), 1)
        assert events.evidence.factors["fixes"].used.size
    return Inputs(Params(), events, np.array(0, np.uint32))


@pytest.mark.parametrize("method", ["dead-reckoning", "joint"])
def test_a_sharded_stack_exports(method):
    settings, mesh = Settings(), AbstractMesh((4,), ("runs",))
    by_run = NamedSharding(mesh, PartitionSpec("runs"))
    stack = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((8, *a.shape), jnp.asarray(a[None][:0]).dtype, sharding=by_run),
        jax.tree.map(np.asarray, inputs(method, settings)),
    )
    assert faults(sharded(partial(one_run, estimators.get(method).run, settings), mesh, vectorise=True), stack) == []


@pytest.mark.parametrize("method", ["dead-reckoning", "dynamicslam", "joint"])
def test_the_run_and_its_gradient_export(method):
    def loss(params, given):
        estimate = one_run(estimators.get(method).run, Settings(), given._replace(params=params))
        return estimate.position.sum() + estimate.cov.sum() + estimate.anchors.position.sum()

    assert faults(jax.value_and_grad(loss), Params(), inputs(method, Settings())) == []


def test_semanticslam_is_the_same_program():
    assert estimators.get("semanticslam").run is estimators.get("dynamicslam").run


def test_faults_are_noticed():
    square = jnp.eye(3)
    assert len(faults(lambda a: a @ a, square)) == 1
    assert faults(lambda a: jnp.matmul(a, a, precision="highest"), square) == []
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults(lambda a: jax.pure_callback(np.sin, a, a), square)
