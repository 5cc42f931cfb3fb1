"""End-to-end learning of what only a smoother uses, by Gauss-Newton steps on the errors of its tracks."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, cast

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from dslam.estimators.method import Smoother
from dslam.events.arrays import Floats, Points
from dslam.learning.examples import Example
from dslam.learning.labels import at_places, places
from dslam.learning.space import shifted, values_of
from dslam.model.params import Params
from dslam.tracking.job import Job

ROUNDS = 6
_NUDGE = 0.2
_REACH = 1.0  # of a log in the first round. It shrinks, as matches come and go and steps would swing for ever
_WIDTH = 1.5  # of the prior on each log
_NATS_PER_USER, _SMALL = 4.0, 0.5  # for a factor e in their errors; metres below which errors are all alike


def _nudges(params: Params, own: dict[str, Any], frozen: Collection[str]) -> list[tuple[str, Any]]:
    """A unit shift of each of the smoother's `own` numbers."""
    values = {name: value for name, value in values_of(params).items() if name in own and name not in frozen}
    return [(name, unit) for name, v in values.items() for unit in (np.eye(len(v))[own[name]] if v.ndim else [1.0])]


def _errors(positions: Points, example: Example) -> Points:
    labels = example.training
    return at_places(positions, places(labels.walks, labels.user, labels.t)) - labels.position


def _step(errors: Points, jacobian: Points, weight: Floats, point: Floats, reach: float) -> Floats:
    def loss(step: Floats) -> tuple[float, Floats]:
        moved = errors + step @ jacobian
        size, prior = np.abs(moved) ** 2 + _SMALL**2, (point + step) / _WIDTH
        gradient = (jacobian.conj() @ (weight * moved / size)).real + prior / _WIDTH
        return (weight @ np.log(size) + prior @ prior) / 2, gradient

    return minimize(loss, 0 * point, jac=True, bounds=[(-reach, reach)] * len(point)).x


def tune_smoother(job: Job, examples: list[Example], frozen: Collection[str]) -> Iterator[Params]:
    """The parameters after each round. There is none unless the examples speak of any."""
    examples = [example for example in examples if not example.held.all()]
    base, smoother = job.params, cast(Smoother, job.method)
    scenes = [example.scene_for(smoother, job.settings) for example in examples]
    nudges = _nudges(base, smoother.own_parameters(scenes), frozen)
    users = sum(len(np.unique(e.training.user)) for e in examples)
    point = np.zeros(len(nudges))

    def at(point: Floats) -> Params:
        shifts: dict[str, Any] = defaultdict(float)
        for size, (name, unit) in zip(point, nudges, strict=True):
            shifts[name] += size * unit
        return shifted(base, shifts)

    for done in range(ROUNDS if nudges else 0):
        trials = [at(point + _NUDGE * unit) for unit in np.eye(len(point) + 1, len(point), -1)]
        columns = []
        for example, scene in zip(examples, scenes, strict=True):
            with threadpool_limits(1, "blas"):
                near = smoother.near(scene, trials[0])
                columns.append([_errors(near(params), example) for params in trials])
        errors = np.hstack(columns)
        jacobian = (errors[1:] - errors[0]) / _NUDGE
        sizes = np.array([len(each[0]) for each in columns])
        weight = np.repeat(_NATS_PER_USER * users / len(sizes) / sizes, sizes)  # the next building may be like any one
        point = point + _step(errors[0], jacobian, weight, point, _REACH / (1 + done))
        yield at(point)
