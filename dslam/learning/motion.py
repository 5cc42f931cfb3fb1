"""The direct fit of the motion model: the marginal likelihood of the labels, by a Kalman filter along each walk."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dslam.events.arrays import Points, bucket, pad, run_starts, scatter, stack, take, xy
from dslam.events.compass import undo_compass
from dslam.events.ticks import TICK
from dslam.learning.examples import Example
from dslam.learning.labels import Labels, at_places, label_variance
from dslam.learning.problem import Found, Problem, find_mode, padded
from dslam.learning.scores import log_densities
from dslam.learning.space import STRIDE_MODEL, values_of
from dslam.model import motion, plane
from dslam.model.motion import OdometryFactor
from dslam.model.params import Params

_MOST_SEGMENTS = 12_000  # about seven hours of walking; more users than fit in this add nothing but time
_SEGMENTS_PER_WALK = 256
# The search comes down from these values: in the log of a noise that is far too small, the likelihood is flat.
_GENEROUS = {"length_noise": 0.2, "heading_noise": 0.2, "start_noise": 0.3, "heading_bias": 0.2, "stride_bias": 0.1}
_GENEROUS |= {"gyro_bias": 1e-3, "heading_drift": 0.02, "time_drift": 0.01, "turn_drift": 0.02, "stride_drift": 0.005}
_GENEROUS |= {"heading_reversion": 0.005}
_GENEROUS_LABEL_NOISE = 0.1  # metres
_EARLY_DISTANCE = 40.0  # metres of a walk in which a drifting heading is still near its first error


class Segments(NamedTuple):
    """Stretches of about a tick, some of which end at a label. A walk's first is its start, and has no length."""

    begin: Float[Array, "*segments"]  # as `labels.places` gives them
    end: Float[Array, "*segments"]
    is_start: Bool[Array, "*segments"]
    is_label: Bool[Array, "*segments"]
    position: Float[Array, "*segments 2"]
    sigma: Float[Array, "*segments"]  # of the start, or of the label


def _moves_between(moves: motion.Move, begin: Float[Array, "*spans"], end: Float[Array, "*spans"]) -> motion.Move:
    """The sums of the steps' moves from place to place. A place is a row, plus a share of the next step."""

    def between(values: Array) -> Array:
        row, share = jnp.divmod(jnp.stack([begin, end]), 1)
        row = row.astype(int)
        total = jnp.cumsum(values, 0)[row] + (share.T * values[row + 1].T).T
        return total[1] - total[0]

    return jax.tree.map(between, moves)


def _loss(params: Params, extra: Float[Array, "1"], data: tuple[motion.Steps, Segments]) -> Float[Array, ""]:
    """The segments are [segments, lanes]. The nuisance variable is the share of blunders."""
    steps, segments = data
    blunders = 0.05 * jax.nn.sigmoid(extra[0] - 2)

    def walk(state: tuple[Array, Array], move: motion.Move, segment: Segments) -> tuple[tuple[Array, Array], Array]:
        mean, cov = motion.predict(params.motion, *state, move)
        error = segment.position - mean[:2]
        noise = plane.isotropic(label_variance(params, segment.sigma) + 1e-6)
        ordinary, blunder = log_densities(error, cov[:2, :2] + noise, blunders)
        # A blunder is taken for a jump: the position follows the label, and the gain learns little from it.
        cov += jnp.pad(segment.is_label * jax.nn.sigmoid(blunder - ordinary) * plane.outer(error, error), (0, 3))
        kalman_gain = segment.is_label * plane.times(cov[:, :2], plane.inverse(cov[:2, :2] + noise))
        mean = mean + plane.apply(kalman_gain, error)
        cov = cov - plane.times(kalman_gain, cov[:2])
        fresh = motion.start(params.motion, segment.position, segment.sigma)
        state = jnp.where(segment.is_start, fresh[0], mean), jnp.where(segment.is_start, fresh[1], (cov + cov.T) / 2)
        return state, segment.is_label * jnp.logaddexp(ordinary, blunder)

    lanes = segments.sigma.shape[1]
    first = jnp.zeros((lanes, motion.SIZE)), jnp.tile(jnp.eye(motion.SIZE), (lanes, 1, 1))
    moves = _moves_between(motion.move(params.motion, steps), segments.begin, segments.end)
    body = jax.checkpoint(lambda state, inputs: jax.vmap(walk)(state, *inputs), prevent_cse=False)
    log_density = jax.lax.scan(body, first, (moves, segments))[1]
    return ((extra / 2) ** 2).sum() / 2 - log_density.sum()


def _walks(labels: Labels) -> Iterator[tuple[motion.Steps, Segments]]:
    """Each user's walk, up to their last label. Of the labels within a tick, or at one spot, one is kept."""
    walks = labels.walks
    steps = walks.steps()
    places = labels.place(labels.user, labels.t)
    for user in np.unique(labels.user):
        head, end = np.searchsorted(walks.user, [user, user + 1])
        place = places[labels.user == user] - head
        t = walks.t[head:end] - walks.t[head]
        when = at_places(t, place)
        duration = max(TICK, when[-1] / (_SEGMENTS_PER_WALK - 2))
        kept = np.flatnonzero(np.roll(run_starts(when // duration), -1) & (place > 0))
        bare = np.flatnonzero(run_starts(t // duration) & ~np.isin(t // duration, when // duration))
        cuts = np.concatenate([[0], place[kept], bare[(bare > 0) & (bare < place[-1])]])
        order = np.argsort(cuts, kind="stable")
        position = pad(np.append(walks.start[user], labels.position[labels.user == user][kept]), len(cuts))
        sigma = pad(np.append(walks.sigma[user], labels.sigma[labels.user == user][kept]), len(cuts))
        is_label = (order > 0) & (order <= len(kept))
        begin = np.append(0, cuts[order[:-1]])
        segments = Segments._make([begin, cuts[order], order == 0, is_label, xy(position[order]), sigma[order]])
        yield take(steps, slice(head, min(head + int(place[-1]) + 2, end))), segments


def _in_lanes(labelled: list[Labels]) -> tuple[motion.Steps, Segments]:
    """The walks end to end in parallel lanes, which keeps the filter's scan short and its padding small."""
    walks = [walk for labels in labelled for walk in _walks(labels)]
    count = np.ceil(len(walks) * min(_MOST_SEGMENTS / sum(len(each.end) for _, each in walks), 1))
    walks = [walks[i] for i in np.linspace(0, len(walks) - 1, int(count)).astype(int)]
    steps, segments = zip(*sorted(walks, key=lambda walk: -len(walk[1].end)), strict=True)
    length = bucket(len(segments[0].end), 32)
    filled = np.zeros(len(walks), int)
    spots = []
    for size in (len(each.end) for each in segments):
        lane = np.argmax(filled + size <= length)
        spots += [(filled[lane] + i, lane) for i in range(size)]
        filled[lane] += size
    heads = np.cumsum([0] + [len(each.length) for each in steps])
    moved = (s._replace(begin=s.begin + head, end=s.end + head) for s, head in zip(segments, heads, strict=False))
    shape = length, bucket(int(np.count_nonzero(filled)), 8)
    columns: list = [scatter(shape, tuple(np.transpose(spots)), column) for column in stack(*moved)]
    return motion.Steps(*padded(*stack(*steps))), Segments(*columns)


def _early_gains(labels: Labels, params: OdometryFactor) -> Points:
    """Each user's gain over the first part of their labels, by least squares."""
    gains = []
    for true, moved in labels.stretches(params):
        shift = moved.shift * (np.cumsum(moved.distance) - moved.distance < _EARLY_DISTANCE)
        if np.linalg.norm(shift) > 2 and np.vdot(shift, true):
            gains.append(np.vdot(shift, true) / np.vdot(shift, shift))
    return np.array(gains, complex)


def motion_problem(labelled: list[Labels]) -> Problem:
    """The search begins at a rough stride scale and heading offset, as a map need not point north."""
    guess = {f"motion.{name}": value for name, value in _GENEROUS.items()} | {"labels.noise": _GENEROUS_LABEL_NOISE}
    names = (*STRIDE_MODEL, *guess)
    gains = np.concatenate([_early_gains(labels, OdometryFactor()) for labels in labelled])  # of the steps as measured
    if len(gains):
        guess["motion.heading_offset"] = np.angle((gains / np.abs(gains)).mean())
        guess["motion.stride_scale"] = np.median(np.abs(gains))
    return Problem(_loss, _in_lanes(labelled), names, np.zeros(1), guess)


def _shared_errors(values: dict[str, np.ndarray], params: Params, labelled: list[Labels]) -> dict[str, np.ndarray]:
    """Split the users' slow errors into their own and their recording's, by an analysis of variance."""
    fitted = params.replace(values).motion
    groups = [np.log(gains) for labels in labelled if len(gains := _early_gains(labels, fitted)) >= 3]
    split = {}
    for name, common, part in ("heading_bias", "heading_offset", np.imag), ("stride_bias", "stride_scale", np.real):
        if len(groups) > 1 and (total := values.get(f"motion.{name}")) is not None:
            # A common correction that is frozen stays an error of every recording; a fitted one may be wrong.
            is_fitted = f"motion.{common}" in values
            middle = np.array([np.median(part(group)) for group in groups])
            between = np.var(middle, ddof=1) if is_fitted else np.mean(middle**2)
            shared = max(between - np.pi / 2 * np.mean([np.var(part(group)) / len(group) for group in groups]), 0)
            split[f"motion.shared_{name}"] = np.sqrt(shared + is_fitted * between / len(groups) + 1e-6)
            split[f"motion.{name}"] = np.sqrt(max(total**2 - shared * (1 - is_fitted / len(groups)), total**2 / 4))
    return split


def fit_motion(params: Params, labelled: list[Labels], frozen: Collection[str]) -> Found:
    found = find_mode(motion_problem(labelled), params, frozen).found
    return found | Found(_shared_errors(found.values, params, labelled), {})


def fit_gyroscope(params: Params, examples: list[Example], frozen: Collection[str]) -> Found:
    """The same fit on the steps as the smoother takes them, with the online compass's corrections taken out."""
    labelled = []
    for example in examples:
        labels = example.training
        bare = undo_compass(example.recording, labels.walks)
        if len((labels := labels.take(bare.used[labels.user])).t):
            labelled.append(replace(labels, walks=replace(labels.walks, length=bare.length, heading=bare.heading)))
    if not labelled:
        return Found({}, {})
    names = {f"motion.{name}": f"gyroscope.{name}" for name in vars(params.gyroscope)}
    params = replace(params, motion=params.gyroscope.within(params.motion)).replace({"motion.heading_reversion": 1e-9})
    others = [name for name in values_of(params) if name not in names or names[name] in frozen]
    found = find_mode(motion_problem(labelled), params, others).found
    return Found._make({names[name]: each for name, each in table.items()} for table in found)
