"""`objective`: the loss of whole runs, as a plain JAX function of unconstrained parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from os import PathLike
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float, PRNGKeyArray

from dslam import estimators
from dslam.compilation import jit
from dslam.errors import InputError
from dslam.estimators.filter import Filter
from dslam.estimators.method import Smoother
from dslam.events.arrays import codes, xy
from dslam.files.params import resolve_params
from dslam.learning.examples import Example, build_examples, in_sites
from dslam.learning.labels import places
from dslam.learning.pieces import Piece, build_pieces, roomy_events
from dslam.learning.scores import at_rows, total_score
from dslam.learning.smoothing import Solution
from dslam.learning.space import STRIDE_MODEL, Shifts, matching, penalty, shifted, values_of
from dslam.model.parameter import Scalar
from dslam.model.params import Params, table_factors
from dslam.recording import Recording
from dslam.settings import Settings, with_options
from dslam.sites.site import GivenPlan, GivenSite
from dslam.tracking.job import Job

UNEXPLAINED = ("labels.noise", "*.inflation", "odometry", "wifi_map", "beacon_map")
"""No gradient of a run moves these. The first two would stand in for any error, which the model is to explain."""
_IN_THE_EVIDENCE = ("motion", "anchors.noise", "anchors.p0*", "ranges", "bluetooth", "wifi", "trails.corridor_*")
_NO_DENSITY = ("*.decorrelation", "*.pair_*", "*.stuck", "*.linear", "*.quadratic", "*.logarithmic", *STRIDE_MODEL)
"""The evidence is no density in these. It grows as a tempering exponent falls, or as the world shrinks."""


class Located(NamedTuple):
    """Tracks at the rows of a table, in its order."""

    position: Float[Array, "rows 2"]
    """In the recording's frame."""
    cov: Float[Array, "rows 2 2"]
    error: Float[Array, "rows 2"] | None
    """The position less the table's `x` and `y`, if it has them. Unlike `position`, it is exact far from the origin."""


def _loss(free: Shifts, piece: Piece, base: Params, key: PRNGKeyArray, run: Callable, settings: Settings) -> Scalar:
    """A filter's loss on one piece."""
    estimate = run(params := shifted(base, free), piece.events, key, settings)
    if piece.targets is not None:
        return total_score(params, estimate.position, estimate.cov, piece.targets)
    if estimate.log_evidence is None:
        raise InputError("learning without labels needs a filter whose Marginals have a log_evidence")
    return -estimate.log_evidence


_with_gradient = jit(jax.value_and_grad(_loss), static_argnums=(4, 5))
_score_with_gradient = jit(jax.value_and_grad(total_score, (1, 2)))


def _summed(loss: Callable[..., Scalar], free: Shifts, pieces: Piece, key: PRNGKeyArray) -> Scalar:
    """Over stacked pieces. Each one's gradient is taken on the way, so the memory is that of one."""

    def total(function: Callable, free: Shifts, pieces: Piece, key: PRNGKeyArray) -> Any:
        each = jax.lax.map(partial(function, free, key=key), pieces)
        return jax.tree.map(lambda column: column.sum(0), each)

    def backward(gradient: Shifts, scale: Scalar) -> tuple:
        return jax.tree.map(lambda g: scale * g, gradient), None, None

    summed = jax.custom_vjp(partial(total, loss))
    summed.defvjp(partial(total, jax.value_and_grad(loss)), backward)
    return summed(free, pieces, key)


class Objective:
    """What `dslam.objective` gives. `problem(free, key)` is the loss in nats, fit for `jax.jit` and `jax.grad`.

    `free` is a dict like `initial`, or any part of it. The key is the seed of methods that draw random numbers.
    """

    initial: dict[str, Array]
    """Zeros, by parameter. Each is a shift from the start, in units in which 1 is a large step for any of them."""
    method: str
    """The method whose runs are scored."""

    def __init__(self, examples: Mapping[int, Example], job: Job, frozen: Iterable[str], *, labels: bool) -> None:
        learned = matching("*") - matching(UNEXPLAINED)
        if not labels:
            learned = matching([*_IN_THE_EVIDENCE, *table_factors()]) - matching(_NO_DENSITY)
        values = values_of(job.params)
        self.initial = {name: jnp.zeros(values[name].shape) for name in sorted(values.keys() & learned - {*frozen})}
        self.method, self._job, self._examples, self._labels = job.method.name, job, examples, labels
        trained = [example for example in examples.values() if not (labels and example.held.all())]
        self._pieces = build_pieces(trained, job, labels=labels)

    def __call__(self, free: Shifts, key: PRNGKeyArray) -> Scalar:
        """The labels' score with the `penalty`, or else the negative log evidence."""
        job = self._job
        free = {name: jnp.asarray(shift, float) for name, shift in free.items()}
        prior = self.penalty(free if self._labels else {})
        if not isinstance(job.method, Filter):
            return sum((self._smoothed(free, piece, key) for piece in self._pieces), prior)
        loss = partial(_loss, base=job.bare, run=job.method.run, settings=job.method.static(job.settings))
        return sum((_summed(loss, free, stack, key) for stack in self._stacks), prior)

    @cached_property
    def _stacks(self) -> list[Piece]:
        """The pieces that hold the same kinds of evidence, and so have been padded to one shape."""
        alike = (list(group) for _, group in groupby(self._pieces, jax.tree.structure))
        return [jax.tree.map(lambda *leaves: np.stack(leaves), *pieces) for pieces in alike]

    def params(self, free: Shifts) -> Params:
        """The parameters that `free` stands for."""
        return replace(shifted(self._job.bare, free), odometry=self._job.params.odometry)

    def penalty(self, free: Shifts) -> Scalar:
        """The prior, in nats. It is zero at the start. `fit` adds it to the evidence too."""
        return sum(map(penalty, free.values()), jnp.zeros(()))

    def tracks(self, free: Shifts, key: PRNGKeyArray, rows: pl.DataFrame, recording: int = 0) -> Located:
        """Where the recording of that number has the `user` of each row at its `t`: for a loss of your own."""
        if (example := self._examples.get(recording)) is None:
            raise InputError(f"there is no recording {recording}, or it was left out for want of labels")
        job = self._job
        scene = example.scene_for(job)
        walks, t = scene.walks, rows["t"].to_numpy()
        if ((user := codes(rows["user"], walks.names)) < 0).any():
            raise InputError(f"the user {rows['user'][int(user.argmin())]!r} has no track", example.recording.name)
        if isinstance(job.method, Filter):
            with jax.ensure_compile_time_eval():
                events = roomy_events(scene, job)
            position, cov = job.method.run(self.params(free).bare(), events, key, job.method.static(job.settings))[:2]
        else:
            position, cov = Solution(job, scene)(free, key)
        place = places(walks, user, np.maximum(t, walks.t[walks.is_head][user]))
        position, cov = (at_rows(column, place.astype(int), place % 1) for column in (position, cov))
        centre = xy(np.array(walks.centre))
        given = rows["x", "y"].to_numpy() - centre if {"x", "y"} <= {*rows.columns} else None
        return Located(position + centre, cov, None if given is None else position - given)

    @property
    def pieces(self) -> int:
        """The parts of which the loss is the sum: recordings, or parts of large ones."""
        return len(self._pieces)

    def of_piece(self, piece: int, free: Shifts, key: PRNGKeyArray) -> tuple[Scalar, Shifts]:
        """One part's loss, with no prior, and its gradient, compiled once for all: for stochastic gradient descent."""
        job, own = self._job, self._pieces[piece]
        if isinstance(job.method, Filter):
            return _with_gradient(free, own, job.bare, key, job.method.run, job.method.static(job.settings))
        seed = jax.random.key_data(key)
        loss, by_rows = _score_with_gradient(job.bare, *own.events.rows(free, seed), own.targets)
        return loss, own.events.gradient(free, seed, by_rows)

    def _smoothed(self, free: Shifts, piece: Piece, key: PRNGKeyArray) -> Scalar:
        assert piece.targets is not None
        position, cov = piece.events(free, key)
        return total_score(self._job.bare, position, cov, piece.targets)


def objective(
    recordings: Recording | Sequence[Recording],
    method: str | None = None,
    params: Params | str | PathLike[str] | None = None,
    labels: bool = True,
    site: GivenSite = None,
    plan: GivenPlan = None,
    freeze: str | Iterable[str] = (),
    *,
    settings: Settings | None = None,
    **options: Any,
) -> Objective:
    """The loss that `fit` descends on, for an optimiser or a sampler of your own. The arguments are as for `fit`.

    It is the score of the tracks at the labels, and a prior around `params`. With `labels=False` it is the negative
    log evidence of the measurements alone, and no label is read.
    """
    recordings, ground = in_sites(recordings, site, plan)
    chosen = estimators.choose(method, ground)
    if not (isinstance(chosen, Smoother) and labels and not ground):
        chosen = estimators.get(chosen.trained_through(ground))
    settings = with_options(settings, options)
    frozen = matching(freeze)
    start = resolve_params(params, recordings[0])
    examples = build_examples(recordings, settings, start, labels=labels)
    numbers = (number for number, each in enumerate(recordings) if each.truth.height or not labels)
    return Objective(dict(zip(numbers, examples, strict=True)), Job(chosen, start, 0, settings), frozen, labels=labels)
