"""The direct fit of the motion model: the marginal likelihood of the labels, by a Kalman filter along each walk."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dslam.events.arrays import Floats, bucket, pad, run_starts, xy
from dslam.events.compass import undo_compass
from dslam.events.ticks import TICK
from dslam.learning.examples import Example
from dslam.learning.labels import Labels, at_places
from dslam.learning.problem import Problem, find_mode
from dslam.learning.scores import log_densities
from dslam.learning.space import values_of
from dslam.model import motion, plane
from dslam.model.params import Params

MOST_LEGS = 12_000
"""About seven hours of walking. More users than fit in this add nothing but time."""
_LEGS_PER_WALK = 256
_STRIDE = {"stride_scale": 1.0, "stride_exponent": 0.5, "cadence_exponent": 0.5, "heading_offset": 1.0}
# The search comes down from these: in the log of a noise that is far too small, the likelihood is flat.
_GENEROUS = {"length_noise": 0.2, "heading_noise": 0.2, "start_noise": 0.3, "heading_bias": 0.2, "stride_bias": 0.1}
_GENEROUS |= {"gyro_bias": 1e-3, "heading_drift": 0.02, "time_drift": 0.01, "turn_drift": 0.02, "stride_drift": 0.005}
_GENEROUS |= {"heading_reversion": 0.005}
_GENEROUS_LABELS = 0.1  # metres
_EARLY = 40.0  # metres of a walk in which a drifting heading is still near its first error


class Legs(NamedTuple):
    """Stretches of about a tick, some of which end at a label. Walks lie end to end in parallel lanes."""

    is_start: Bool[Array, "legs lanes"]
    is_label: Bool[Array, "legs lanes"]
    position: Float[Array, "legs lanes 2"]
    sigma: Float[Array, "legs lanes"]


class Parts(NamedTuple):
    """The steps, cut in two where a leg ends within one."""

    steps: motion.Steps
    share: Float[Array, "parts"]
    leg: Int[Array, "parts"]  # index into the flattened legs


def _loss(params: Params, extra: Float[Array, "1"], data: tuple[Parts, Legs]) -> Float[Array, ""]:
    """The nuisance variable is the share of blunders."""
    parts, legs = data
    noise, blunders = plane.isotropic(params.labels.noise**2 + 1e-6), 0.05 * jax.nn.sigmoid(extra[0] - 2)

    def by_leg(values: Array) -> Array:
        sums = jax.ops.segment_sum((parts.share * values.T).T, parts.leg, legs.sigma.size)
        return sums.reshape(legs.sigma.shape + values.shape[1:])

    def walk(state: tuple[Array, Array], move: motion.Move, leg: Legs) -> tuple[tuple[Array, Array], Array]:
        mean, cov = motion.predict(params.motion, *state, move)
        error = leg.position - mean[:2]
        ordinary, blunder = log_densities(error, cov[:2, :2] + noise, blunders)
        # A blunder is taken for a jump: the position follows the label, and the gain learns little from it.
        cov += jnp.pad(leg.is_label * jax.nn.sigmoid(blunder - ordinary) * plane.outer(error, error), (0, 3))
        kalman_gain = leg.is_label * plane.times(cov[:, :2], plane.inverse(cov[:2, :2] + noise))
        mean, cov = mean + plane.apply(kalman_gain, error), cov - plane.times(kalman_gain, cov[:2])
        fresh = motion.start(params.motion, leg.position, leg.sigma)
        state = jnp.where(leg.is_start, fresh[0], mean), jnp.where(leg.is_start, fresh[1], (cov + cov.T) / 2)
        return state, leg.is_label * jnp.logaddexp(ordinary, blunder)

    lanes = legs.sigma.shape[1]
    first = jnp.zeros((lanes, motion.SIZE)), jnp.tile(jnp.eye(motion.SIZE), (lanes, 1, 1))
    moves = jax.tree.map(by_leg, motion.move(params.motion, parts.steps))
    body = jax.checkpoint(lambda state, inputs: jax.vmap(walk)(state, *inputs), prevent_cse=False)
    log_density = jax.lax.scan(body, first, (moves, legs))[1]
    return ((extra / 2) ** 2).sum() / 2 - log_density.sum()


class _Walk(NamedTuple):
    steps: Floats  # [fields of Steps, rows], from the head on
    place: Floats  # by leg, as are the rest; the first is the start
    is_label: np.ndarray
    position: np.ndarray
    sigma: float


def _walk(labels: Labels, user: int, rows: slice, place: Floats) -> _Walk:
    """One user's legs, up to their last label. Of the labels within a tick, or at one spot, one is kept."""
    walks = labels.walks
    head, end = np.searchsorted(walks.user, [user, user + 1])
    place, position, t = place[rows] - head, labels.position[rows], walks.t[head:end] - walks.t[head]
    when = at_places(t, place)
    tick = max(TICK, when[-1] / (_LEGS_PER_WALK - 2))
    kept = np.flatnonzero(np.roll(run_starts(np.floor(when / tick)), -1) & (place > 0))
    bare = np.flatnonzero(run_starts(np.floor(t / tick)) & ~np.isin(np.floor(t / tick), np.floor(when / tick)))
    cuts = np.concatenate([[0], place[kept], bare[(bare > 0) & (bare < place[-1])]])
    order, count = np.argsort(cuts, kind="stable"), len(cuts)
    used = slice(head, min(head + int(place[-1]) + 2, end))
    steps = np.stack(
        [walks.length[used], walks.heading[used], walks.period[used], walks.turn[used], *walks.own_error[used].T]
    )
    is_label, position = pad(np.arange(len(kept) + 1) > 0, count), np.append(walks.start[user], position[kept])
    return _Walk(steps, cuts[order], is_label[order], pad(position, count)[order], walks.sigma[user])


def _walks(labelled: list[Labels]) -> list[_Walk]:
    found = []
    for labels in labelled:
        first, place = np.flatnonzero(run_starts(labels.user)), labels.place(labels.user, labels.t)
        spans = zip(first, np.append(first[1:], len(place)), strict=False)
        found += [_walk(labels, labels.user[a], slice(a, b), place) for a, b in spans]
    kept = np.ceil(len(found) * min(MOST_LEGS / sum(len(walk.place) for walk in found), 1))
    return [found[i] for i in np.linspace(0, len(found) - 1, int(kept)).astype(int)]


def _in_lanes(walks: list[_Walk]) -> tuple[Parts, Legs]:
    walks = sorted(walks, key=lambda walk: -len(walk.place))
    length, filled, spots = bucket(len(walks[0].place), 32), np.zeros(len(walks), int), []
    for walk in walks:
        lane = int(np.argmax(filled + len(walk.place) <= length))
        spots.append((slice(filled[lane], filled[lane] + len(walk.place)), lane))
        filled[lane] += len(walk.place)
    shape = length, bucket(int(np.count_nonzero(filled)), 8)
    position, sigma, number = np.zeros(shape, complex), np.zeros(shape), np.arange(np.prod(shape)).reshape(shape)
    is_start, is_label, parts = np.ones(shape, bool), np.zeros(shape, bool), []
    for walk, spot in zip(walks, spots, strict=True):
        position[spot], sigma[spot] = walk.position, walk.sigma
        is_start[spot], is_label[spot] = np.arange(len(walk.place)) == 0, walk.is_label
        cuts = np.union1d(walk.place, np.arange(walk.place[-1]))
        row, leg = np.ceil(cuts[1:]).astype(int), np.searchsorted(walk.place, cuts[1:])
        parts.append((*walk.steps[:, row], np.diff(cuts), number[spot][leg]))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    *steps, share, leg = (pad(column, bucket(len(column), 1024)) for column in columns)
    return Parts(motion.Steps(*steps), share, leg), Legs(is_start, is_label, xy(position), sigma)  # type: ignore[arg-type]


def _early_gains(labels: Labels) -> np.ndarray:
    """Each user's gain over the first stretch of their labels, as a complex number."""
    knots, walks = labels.with_starts(), labels.walks
    place = knots.place(knots.user, knots.t)
    walked = at_places(walks.walked, place)
    kept = run_starts(knots.user, np.floor(walked / 4))
    user, walked, first = knots.user[kept], walked[kept], run_starts(knots.user[kept])
    measured, true = np.diff(at_places(walks.path, place[kept])), np.diff(knots.position[kept])
    early = ~first[1:] & (walked - walked[first][np.cumsum(first) - 1] < _EARLY)[:-1]
    sums = np.zeros((len(walks.names), 2), complex)
    np.add.at(sums, user[1:][early], (np.conj(measured) * np.stack([true, measured])).T[early])
    told = (sums[:, 1].real > 4) & (sums[:, 0] != 0)
    return sums[told, 0] / sums[told, 1]


def aligned(params: Params, labelled: list[Labels], frozen: Collection[str]) -> Params:
    """Set a stride scale or heading offset that is far off, as for a map that does not point north, roughly right."""
    gains = np.concatenate([_early_gains(labels) for labels in labelled])
    if not len(gains):
        return params
    mean, rough = (gains / np.abs(gains)).mean(), {}
    turn = np.angle(mean * np.exp(-1j * float(params.motion.heading_offset)))
    if abs(turn) > 0.3 and abs(mean) > 0.5:
        rough["motion.heading_offset"] = np.angle(mean)
    if abs(np.log((scale := np.median(np.abs(gains))) / float(params.motion.stride_scale))) > 0.4:
        rough["motion.stride_scale"] = scale
    return params.replace({name: value for name, value in rough.items() if name not in frozen})


def motion_problem(params: Params, labelled: list[Labels]) -> Problem:
    now = values_of(params)
    widths = {f"motion.{name}": width for name, width in (_STRIDE | dict.fromkeys(_GENEROUS, 2.0)).items()}
    guess = {f"motion.{name}": float(np.log(value / now[f"motion.{name}"])) for name, value in _GENEROUS.items()}
    guess["labels.noise"] = float(np.log(_GENEROUS_LABELS / now["labels.noise"]))
    return Problem(_loss, _in_lanes(_walks(labelled)), widths | {"labels.noise": 3.0}, np.zeros(1), guess)


def _shared_errors(values: dict[str, np.ndarray], params: Params, labelled: list[Labels]) -> dict[str, np.ndarray]:
    """Split the users' slow errors into their own and their recording's, by an analysis of variance."""
    fitted = params.replace(values).motion
    usual = float(fitted.stride_scale) * np.exp(1j * float(fitted.heading_offset))
    groups = [np.log(gains / usual) for gains in map(_early_gains, labelled) if len(gains) >= 3]
    split = {}
    for name, common, part in ("heading_bias", "heading_offset", np.imag), ("stride_bias", "stride_scale", np.real):
        if len(groups) > 1 and (total := values.get(f"motion.{name}")) is not None:
            # A common correction that is frozen stays an error of every recording; a fitted one may be wrong.
            is_fitted, middle = f"motion.{common}" in values, np.array([np.median(part(group)) for group in groups])
            between = np.var(middle, ddof=1) if is_fitted else np.mean(middle**2)
            shared = max(between - np.pi / 2 * np.mean([np.var(part(group)) / len(group) for group in groups]), 0)
            split[f"motion.shared_{name}"] = np.sqrt(shared + is_fitted * between / len(groups) + 1e-6)
            split[f"motion.{name}"] = np.sqrt(max(total**2 - shared * (1 - is_fitted / len(groups)), total**2 / 4))
    return split


def fit_motion(params: Params, labelled: list[Labels], frozen: Collection[str]) -> dict[str, np.ndarray]:
    params = aligned(params, labelled, frozen)
    mode = find_mode(motion_problem(params, labelled), params, frozen)
    return mode.values | _shared_errors(mode.values, params, labelled)


def fit_gyroscope(params: Params, examples: list[Example], frozen: Collection[str]) -> dict[str, np.ndarray]:
    """The same fit on the steps as `smooth` takes them, with the online compass's corrections taken out."""
    labelled = []
    for example in examples:
        labels = example.training
        bare = undo_compass(example.recording.magnetic_field, labels.walks)
        if len((labels := labels.take(bare.used[labels.user])).t):
            labelled.append(replace(labels, walks=replace(labels.walks, length=bare.length, heading=bare.heading)))
    if not labelled:
        return {}
    names = {f"motion.{name}": f"gyroscope.{name}" for name in vars(params.gyroscope)}
    params = replace(params, motion=replace(params.gyroscope.within(params.motion), heading_reversion=1e-9))  # type: ignore[arg-type]
    others = [name for name in values_of(params) if name not in names or names[name] in frozen]
    return {names[name]: v for name, v in find_mode(motion_problem(params, labelled), params, others).values.items()}
