"""`dynamicslam` in NumPy: the baseline of the speed benchmark, and the oracle of the tests.

It is vectorised over users and particles, loops only over rounds, and skips padding and idle users. It shares the
input arrays and the constants with the product, and none of its arithmetic. Its random numbers come from the same
hash, so in float64 the two agree to rounding. It has neither the setting `literal` nor eviction from a full map.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import erfinv

from dslam.estimators import dynamicslam
from dslam.estimators.estimate import AnchorMap, Estimate
from dslam.estimators.layout import Events
from dslam.estimators.paper import atlas, cloud, noise
from dslam.estimators.trees import take
from dslam.model.params import Params
from dslam.model.radio import RangeFactor
from dslam.recording import Recording
from dslam.result import Result
from dslam.settings import Settings
from dslam.tracking.tables import chapter_of, encounter_table, map_table, track_table
from experiments import numpy_model as model
from experiments.numpy_model import EYE, apply, blend, discounted, outer, trace

Array = NDArray[Any]


def fork(stream: Any, number: Any) -> Array:
    bits = np.atleast_1d(stream) + np.atleast_1d(number).astype(np.uint32) * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def uniform(stream: Array) -> Array:
    return ((stream >> 9) + 0.5) / 2**23


@dataclass
class Filter:
    """The state, by slot, and the map. The methods change it in place."""

    params: Any
    settings: Settings
    anchors: Any  # an `AnchorMap` of NumPy arrays, with a belief over kinds as its `kind`
    given: Array
    particles: Array  # [slots, particles, 5]
    weights: Array
    pending: Array
    mean: Array
    cov: Array

    def join(self, who: Array, start: Array, sigma: Array) -> None:
        self.mean[who], self.cov[who] = model.start(self.params.motion, start, sigma)
        self.particles[who], self.pending[who] = self.mean[who, None], self.cov[who]
        self.weights[who] = 1 / self.settings.particles

    def advance(self, who: Array, move: Array) -> None:
        mean, jacobian, fresh = model.transition(self.params.motion, self.mean[who], self.cov[who], move)
        self.particles[who] = mean[:, None] + (self.particles[who] - self.mean[who, None]) @ jacobian.mT
        self.mean[who] = mean
        for cov in self.pending, self.cov:
            cov[who] = jacobian @ cov[who] @ jacobian.mT + fresh

    def prior(self, who: Array) -> model.Gaussian:
        return self.particles[who, :, :2], self.pending[who, None, :2, :2]

    def meet(self, who: Array, peer: model.Gaussian, distance: Array, variance: Array, outliers: Array) -> tuple:
        prior, (at, spread) = self.prior(who), peer
        peer = at[:, None], discounted(spread, self.cov[who, :2, :2], self.params.paper.peer_overlap)[:, None]
        point = prior[0]
        for _ in range(1 if self.settings.sampling == "one-shot" else self.settings.max_iterations):
            posterior, density = model.range_update(prior, peer, distance[:, None], variance[:, None], point)
            moving = np.square(posterior[0] - point).sum(-1) >= self.settings.beta**2
            if not moving.any():
                break
            point = np.where(moving[..., None], posterior[0], point)
        genuine = (1 - outliers[:, None]) * density
        density = genuine + outliers[:, None] / RangeFactor.outlier_span
        return blend(prior, posterior, genuine / density), density

    def see(self, seen: Any, offset: Array, streams: Array, lost: Array) -> tuple:
        """The proposals and likelihoods of a round's sightings, and which of them count. It also updates the map."""
        p, known, who, each = self.params.anchors, self.anchors, seen.slot, np.arange(len(seen.slot))
        noise_, p0, kinds = model.by_kind(p, seen.kind, known.kind.shape[1])
        user = self.mean[who, :2] + offset, self.cov[who, :2, :2]
        alike = model.log_alike(p, known, kinds, seen.signature)
        possible = known.used & (known.floor == seen.floor[:, None]) & (~lost[:, None] | self.given & (alike > -1))
        gap = known.position - user[0][:, None]
        overall = np.where(possible, alike + model.log_normal(gap, known.cov + (user[1] + noise_)[:, None]), -1e9)
        index = np.argsort(-overall, 1, kind="stable")[:, : atlas.CANDIDATES]
        wide = discounted(known.cov[index], user[1][:, None], self.params.paper.anchor_overlap) + noise_[:, None]
        alike = overall[each[:, None], index] - model.log_normal(gap[each[:, None], index], wide + user[1][:, None])

        prior, at = self.prior(who), known.position[index] - offset[:, None]
        log = alike[..., None] + model.log_normal(at[:, :, None] - prior[0][:, None], (wide + prior[1])[:, :, None])
        top = log.max(1)
        share = np.exp(log - top[:, None])
        mapped = np.log(share.sum(1)) + top
        share /= share.sum(1, keepdims=True)
        density = np.logaddexp(mapped, np.where(lost, -1e9, np.log(p0))[:, None])
        mapped, density = np.exp(mapped - density), np.exp(density - density.max(1, keepdims=True))
        draws = uniform(fork(fork(streams, noise.ASSOCIATION)[:, None], np.arange(self.settings.particles)))
        drawn = each[:, None], (share.cumsum(1)[:, :-1] < draws[:, None]).sum(1)
        proposal = blend(prior, model.offset_update(prior, at[drawn], wide[drawn]), mapped)

        weights = self.weights[who] * density
        votes = (share * (mapped * weights / weights.sum(1, keepdims=True))[:, None]).sum(2)
        best = index[each, votes.argmax(1)]
        self.record(seen, user, noise_, kinds, ~lost & (votes.sum(1) < 0.5), ~lost & (votes.sum(1) >= 0.5), best, votes)
        return proposal, density, ~lost | possible.any(1)

    def record(
        self, seen: Any, user: tuple, noise_: Array, kinds: Array, new: Array, again: Array, best: Array, votes: Array
    ) -> None:
        known = self.anchors
        if again.any():
            np.add.at(known.sightings, best[again], 1)
            at, first = np.unique(best[again], return_index=True)
            i = np.flatnonzero(again)[first]
            old = known.position[at], known.cov[at]
            seen_again = model.offset_update(
                old, user[0][i], discounted(user[1][i], old[1], self.params.paper.map_overlap) + noise_[i]
            )
            known.position[at], known.cov[at] = blend(old, seen_again, votes[i].max(1))
            product = known.kind[at] * kinds[i] + 1e-6 * (known.kind[at] + kinds[i])
            known.kind[at] = product / product.sum(1, keepdims=True)
            step = np.where(known.signature[at] == 0, 1, 1 / np.maximum(known.sightings[at], 2)[:, None])
            known.signature[at] += step * (seen.signature[i] != 0) * (seen.signature[i] - known.signature[at])
        if new.any():
            close = np.square(user[0][:, None] - user[0]).sum(-1) < atlas.SAME_SPOT**2
            same = close & (seen.kind[:, None] == seen.kind) & (seen.floor[:, None] == seen.floor)
            i = np.flatnonzero(new & ~(np.tril(same, -1) & new).any(1))
            at = np.flatnonzero(~known.used)[: len(i)]
            values = True, user[0][i], user[1][i] + noise_[i], kinds[i], seen.floor[i], 1, seen.signature[i]
            for column, value in zip(known, values, strict=True):
                column[at] = value

    def place(self, who: Array, position: Array, left: Array | float = 0.0) -> None:
        pending = self.pending[who]
        slope = pending[:, :, :2] @ model.inverse(pending[:, :2, :2] + cloud.FLOOR * EYE)
        slope[:, :2] = EYE
        self.particles[who] += (position - self.particles[who, :, :2]) @ slope.mT
        rest = pending - slope @ pending[:, :2]
        rest[:, :2] = rest[:, :, :2] = 0
        self.pending[who] = rest + slope @ (left + cloud.FLOOR * EYE) @ slope.mT

    def draw(self, who: Array, proposal: model.Gaussian, density: Array, streams: Array) -> None:
        count = self.settings.particles
        centred = 2 * uniform(fork(fork(streams, noise.POSITION)[:, None], np.arange(count + count % 2))) - 1
        normal = 2**0.5 * erfinv(centred).reshape(len(who), -1, 2)
        self.place(who, model.sample(proposal, np.stack([normal, -normal], 2).reshape(len(who), -1, 2)[:, :count]))
        weights = self.weights[who] * density
        self.weights[who] = weights / weights.sum(1, keepdims=True)

    def summarise(self, who: Array) -> None:
        particles, weights = self.particles[who], self.weights[who, :, None]
        self.mean[who] = (weights.mT @ particles)[:, 0]
        centred = particles - self.mean[who, None]
        self.cov[who] = self.pending[who] + (weights * centred).mT @ centred

    def resample(self, who: Array, streams: Array) -> None:
        count, keep = self.settings.particles, cloud.SHRINKAGE
        shift = uniform(fork(streams, noise.ANCESTOR))[:, None]
        ends = np.minimum(np.ceil(self.weights[who].cumsum(1) * count - shift), count).astype(int)
        copies = np.repeat(self.particles[who].reshape(-1, 5), np.diff(ends, prepend=0).ravel(), 0)
        self.particles[who] = keep * copies.reshape(len(who), count, 5) + (1 - keep) * self.mean[who, None]
        self.weights[who] = 1 / count
        self.pending[who] = keep**2 * self.pending[who] + (1 - keep**2) * self.cov[who]

    def observe(self, round_: Any, ranges: Array, gain: Array, streams: Array) -> Array:
        """Apply each user's one observation, and say who had one."""
        groups, seen, slots = round_.groups, take(round_.seen, round_.seen.used), np.arange(len(gain))
        lost, spread = trace(self.pending) > cloud.LOST, trace(self.cov)[groups.peer]
        cost = np.where(spread < cloud.LOST, spread + ranges[1], np.inf)
        best = slots, cost.argmin(1)
        meets, peer, (distance, variance, outliers) = np.isfinite(cost[best]), groups.peer[best], ranges[:, *best]
        shift = apply(gain[peer], groups.peer_offset[best]) - apply(gain, groups.offset[best])
        peer, observed = (self.mean[peer, :2] + shift, self.cov[peer, :2, :2]), meets.copy()
        if len(seen.slot):
            proposal, density, used = self.see(
                seen, apply(gain[seen.slot], seen.offset), streams[seen.slot], lost[seen.slot]
            )
            if len(who := seen.slot[used]):
                self.draw(who, take(proposal, used), density[used], streams[who])
                meets[who], observed[who] = False, True
        if len(who := slots[meets & ~lost]):
            proposal, density = self.meet(who, take(peer, who), distance[who], variance[who], outliers[who])
            self.draw(who, proposal, density, streams[who])
        if len(who := slots[meets & lost]):
            ring = peer[1][who] + (distance[who] ** 2 + variance[who])[:, None, None] / 2 * EYE
            mean, cov = model.offset_update((self.mean[who, :2], self.cov[who, :2, :2]), peer[0][who], ring)
            self.place(who, mean[:, None], cov)
        return slots[observed]


def run(params: Params, events: Events, key: jax.Array, settings: Settings) -> Estimate:
    p: Any = jax.tree.map(lambda a: np.asarray(a, float), params)
    sizes = events.capacity.sizes
    rows, rounds, known = jax.tree.map(np.array, (events.rows, events.evidence, events.known.padded(sizes.anchors)))
    (length, slots), count, given = rounds.user.shape, settings.particles, known.kind >= 0
    kinds = np.eye(sizes.kinds)[known.kind]
    anchors = AnchorMap(given.copy(), known.position, known.cov, kinds, known.floor, known.sightings, known.signature)
    shapes = (count, 5), (count,), (5, 5), (5,), (5, 5)
    state = Filter(p, settings, anchors, given, *(np.zeros((slots, *shape)) for shape in shapes))
    moves, correction = model.moves(p.motion, rows, (length, slots))
    ranges = model.ranges(p, rounds.groups, settings)
    streams = fork(fork(np.asarray(jax.random.bits(key, dtype=np.uint32)), rounds.user), np.arange(length)[:, None])

    position, cov, gains = (
        np.zeros((length, slots, 2)),
        np.zeros((length, slots, 2, 2)),
        np.zeros((length, slots, 2, 2)),
    )
    resampled = np.zeros(0, int)
    joins = np.flatnonzero(rows.joins)
    for n in range(events.used.sum()):
        round_ = take(rounds, n)
        if len(heads := joins[rows.tick[joins] == n]):
            state.join(rows.slot[heads], rows.start[heads], rows.sigma[heads])
        if len(who := np.flatnonzero(moves[n].any(1))):
            state.advance(who, moves[n, who])
        gains[n] = model.rotation(state.mean[:, 2:4]) @ correction[n]
        who = state.observe(round_, ranges[:, n], gains[n], streams[n])
        state.summarise(np.union1d(who, resampled))
        position[n] = state.mean[:, :2]
        if settings.estimate == "best":
            position[n] = state.particles[np.arange(slots), state.weights.argmax(1), :2]
        cov[n] = state.cov[:, :2, :2] + outer(position[n] - state.mean[:, :2])
        if len(resampled := who[np.square(state.weights[who]).sum(1) > 2 / count]):
            state.resample(resampled, streams[n, resampled])

    at = rows.last, rows.slot
    position, cov = position[at] + apply(gains[at], rows.offset), cov[at]
    position[rows.is_start] = rows.start[rows.is_start]
    cov[rows.is_start] = (rows.sigma[rows.is_start] ** 2 + p.motion.start_noise**2)[:, None, None] * EYE
    return Estimate(position, cov, anchors._replace(kind=anchors.kind.argmax(1)))


def track(recording: Recording, params: Params, seed: int = 0, **options: Any) -> Result:
    """The counterpart of `dslam.track(recording, params, "dynamicslam", seed)`."""
    settings = Settings(**options)
    scene = dynamicslam.scene(recording.without_labels(), settings)
    found = run(params, dynamicslam.prepare(scene, settings), jax.random.key(np.uint32(seed)), settings)
    anchors = map_table(found.anchors, scene.kinds, scene.walks.centre)
    return Result(
        tracks=track_table(chapter_of(scene, found).rows, scene.walks),
        anchors=anchors,
        encounters=encounter_table(scene.encounters, scene.walks.names),
    )
