"""The registry of factors, and `Params`: theirs, and what methods learn of their own approximations."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from functools import cache
from os import PathLike
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dslam.errors import InputError
from dslam.model.anchors import SightingFactor
from dslam.model.factor import AbstractFactor, Factor
from dslam.model.fixes import Fixes
from dslam.model.motion import OdometryFactor
from dslam.model.parameter import Domain, Scalar, as_floats, parameter
from dslam.model.plan import PlanFactor
from dslam.model.radio import RadioFactor, RangeFactor, WifiFactor
from dslam.model.radio_map import RadioMap
from dslam.model.site import SiteFactor
from dslam.model.trails import CorridorFactor, TrailFactor

FACTORS: dict[str, type[AbstractFactor]] = {
    "odometry": OdometryFactor,
    "sightings": SightingFactor,
    "bluetooth": RadioFactor,
    "wifi": WifiFactor,
    "ranges": RangeFactor,
    "trails": TrailFactor,
    "corridors": CorridorFactor,
    "plan": PlanFactor,
    "site": SiteFactor,
    "fixes": Fixes,
}
"""Every kind of evidence, by the name under which methods ask for it. `dslam.register_factor` adds to them."""


def table_factors() -> dict[str, type[Factor]]:
    """Those that are a plain table of measurements, and so need no code in any method."""
    return {name: kind for name, kind in FACTORS.items() if issubclass(kind, Factor)}


class GyroscopeParams(eqx.Module):
    """What replaces these `OdometryFactor` where `smooth` has taken the online compass out of a phone's headings."""

    length_noise: Scalar = parameter(0.1, "m/√m")
    heading_noise: Scalar = parameter(0.1, "rad·√m")
    start_noise: Scalar = parameter(0.3, "m")
    heading_bias: Scalar = parameter(0.3, "rad")
    gyro_bias: Scalar = parameter(1e-3, "rad/s")
    heading_drift: Scalar = parameter(0.01, "rad/√m")
    time_drift: Scalar = parameter(0.01, "rad/√s")
    turn_drift: Scalar = parameter(0.01, "rad/√rad")
    stride_drift: Scalar = parameter(0.01, "ratio/√m")

    def within(self, motion: OdometryFactor) -> OdometryFactor:
        """`motion` with these values. Nothing pulls a gyroscope's heading back."""
        return dataclasses.replace(motion, **vars(self), heading_reversion=0 * motion.heading_reversion)


class CompassParams(eqx.Module):
    """The level magnetic field that a phone reads is the Earth's, plus a disturbance, plus a bias of its own."""

    bias: Scalar = parameter(5.0, "µT")
    disturbance: Scalar = parameter(5.0, "µT")
    disturbance_length: Scalar = parameter(5.0, "m")
    disturbance_tails: Scalar = parameter(4.0, "degrees of freedom of its Student's t")
    slant: Scalar = parameter(0.1, "rad, between a user's steps as found and as walked")


class JointParams(eqx.Module):
    """What `joint` allows for, as it matches moments and can take nothing back."""

    inflation: Scalar = parameter(1.0, "ratio of covariances")
    weak_match: Scalar = parameter(0.0, "log odds lost for each unit of score under 1", "real")
    leg_length: Scalar = parameter(10.0, "m, of the leg that a straight tick is part of")
    leg_persistence: Scalar = parameter(10.0, "m, over which the angle to a corridor counts once")
    axis_prior: Scalar = parameter(30.0, "m, of legs that point anywhere, with which the corridors' axes begin")
    axis_scatter: Scalar = parameter(0.3, "rad²·m: the axes' variance, times the length of the legs that agree")
    earshot: Scalar = parameter(200.0, "m², within which phones hear each other")
    start_memory: Scalar = parameter(60.0, "m walked, after which a gap in a loop is no longer that between two starts")
    place_share: Float[Array, "3"] = parameter(
        [2.0] * 3, "of an error, for each passage that is followed: of steps, the heading's drift, legs", scale=2.0
    )


class SmoothParams(eqx.Module):
    """What `smooth` allows for, as it finds one minimum, and matches trails with hindsight."""

    inflation: Scalar = parameter(1.0, "ratio of covariances")
    match_weight: Float[Array, "3"] = parameter([1.0] * 3, "times trails.weight, by source")
    match_odds: Float[Array, "3"] = parameter([1.0] * 3, "times trails.odds, by source")
    match_along: Float[Array, "3"] = parameter([1.0] * 3, "times trails.along_noise, by source")
    match_across: Float[Array, "3"] = parameter([1.0] * 3, "times trails.across_noise, by source")

    start_memory: Scalar = parameter(60.0, "m that two users have walked when their starts make half their offset")
    # A magnet, a stair or a crooked corridor misleads all who pass in the same way.
    place_share: Float[Array, "3"] = parameter(
        [0.3] * 3, "share of an error that is the place's: of phones' steps, the compass, legs", "probability", 2.0
    )
    run_share: Float[Array, "3"] = parameter(
        [0.3] * 3, "share of a match's error that its whole run has, by source", "probability", 2.0
    )

    # Where many wide rings cross, their product has a sharp peak that is far from its mean.
    reading_weight: Float[Array, "3"] = parameter([1.0] * 3, "times a reading's exponent: Bluetooth, WiFi, ranges")

    def on(self, trails: TrailFactor) -> TrailFactor:
        """The likelihood of a match that was made with hindsight."""
        ratios = {"weight": self.match_weight, "odds": self.match_odds}
        ratios |= {"along_noise": self.match_along, "across_noise": self.match_across}
        return dataclasses.replace(trails, **{name: ratio * getattr(trails, name) for name, ratio in ratios.items()})


class LocateParams(eqx.Module):
    """What `locate` allows for, as it keeps users apart and may lose them."""

    inflation: Scalar = parameter(1.0, "ratio of covariances")
    lost: Scalar = parameter(2e-3, "share of ticks in which somebody is suddenly elsewhere", "probability")
    area: Scalar = parameter(2e3, "m², over which that spreads")
    peer_share: Scalar = parameter(0.5, "power of a meeting's likelihood", "probability")
    peer_overlap: Scalar = parameter(0.9, "share of a user's knowledge that a peer may hold too", "probability")
    smoothed_span: Scalar = parameter(50.0, "m, over which the error of least squares stays the same, in `smooth`")


class PaperParams(eqx.Module):
    """How far the paper's filter takes errors to overlap, as it keeps no correlations: see `updates.discounted`."""

    peer_overlap: Scalar = parameter(16.0, "ratio, for a user who learns from a peer")
    anchor_overlap: Scalar = parameter(4.0, "ratio, for a user who learns from an anchor")
    map_overlap: Scalar = parameter(2.0, "ratio, for an anchor that learns from a user")


class LabelParams(eqx.Module):
    """How far labels that state no `sigma` are from the truth. Only learning reads it."""

    noise: Scalar = parameter(0.01, "m", scale=3.0)


class _Text(str):
    def __repr__(self) -> str:  # JAX shows it where two trees differ
        return "<a provenance or odometry: call .bare() on Params that are to be combined>"

    __str__ = __repr__


@jax.tree_util.register_pytree_node_class
class Notes(dict[str, Any]):
    """JSON that is part of a pytree's structure, and so passes every transformation unchanged."""

    def tree_flatten(self) -> tuple[tuple, str]:
        text = json.dumps(self, default=lambda value: getattr(value, "tolist", value.__str__)())  # NumPy's, or a path
        return (), _Text(text) if self else ""

    @classmethod
    def tree_unflatten(cls, text: str, children: tuple) -> "Notes":
        return cls(json.loads(text) if text else {})


class Entry(NamedTuple):
    """One parameter, as `Params.entries` gives it."""

    name: str  # as in "motion.length_noise"
    value: Array
    unit: str
    domain: Domain
    scale: float


@cache
def _declared(kind: type) -> list[tuple]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [(f.name, *(f.metadata[key] for key in Entry._fields[2:])) for f in fields]


class Params(eqx.Module):
    """All parameters of the model, as one pytree. `Params()` holds round starting values, not fitted ones."""

    motion: OdometryFactor = eqx.field(default_factory=OdometryFactor)
    anchors: SightingFactor = eqx.field(default_factory=SightingFactor)
    bluetooth: RadioFactor = eqx.field(default_factory=RadioFactor)
    wifi: RadioFactor = eqx.field(default_factory=WifiFactor.untrained)
    ranges: RangeFactor = eqx.field(default_factory=RangeFactor)
    trails: TrailFactor = eqx.field(default_factory=TrailFactor)
    provenance: dict[str, Any] = eqx.field(default_factory=Notes, converter=Notes, repr=False)
    gyroscope: GyroscopeParams = eqx.field(default_factory=GyroscopeParams)
    compass: CompassParams = eqx.field(default_factory=CompassParams)
    joint: JointParams = eqx.field(default_factory=JointParams)
    smooth: SmoothParams = eqx.field(default_factory=SmoothParams)
    plan: PlanFactor = eqx.field(default_factory=PlanFactor)
    site: SiteFactor = eqx.field(default_factory=SiteFactor)
    wifi_map: RadioMap = eqx.field(default_factory=RadioMap)
    beacon_map: RadioMap = eqx.field(default_factory=RadioMap)
    locate: LocateParams = eqx.field(default_factory=LocateParams)
    labels: LabelParams = eqx.field(default_factory=LabelParams)
    paper: PaperParams = eqx.field(default_factory=PaperParams)
    factors: dict[str, Factor] = eqx.field(
        default_factory=lambda: {name: kind() for name, kind in table_factors().items()}
    )
    odometry: dict[str, Any] = eqx.field(default_factory=Notes, converter=Notes, repr=False)
    """The weights of an adapted odometry network, which only sensing reads. Empty for the shipped one."""

    def entries(self) -> Iterator[Entry]:
        """Every parameter, in the order of the pytree's leaves. A factor's are named after its table."""
        groups = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        for group, module in (*groups.items(), *sorted(self.factors.items())):
            for name, *declared in _declared(cast(Any, type(module))):
                yield Entry(f"{group}.{name}", vars(module)[name], *declared)

    def replace(self, values: Mapping[str, Any]) -> "Params":
        """A copy with other values, as in `params.replace({"anchors.p0": 0.01})`. One number fills an array."""
        leaves = {entry.name: entry.value for entry in self.entries()}
        for name, value in values.items():
            if name not in leaves:
                raise InputError(f"there is no parameter {name!r}; there are: {', '.join(leaves)}")
            if jnp.ndim(array := as_floats(value)) and array.shape != leaves[name].shape:
                raise InputError(f"parameter {name} has the shape {leaves[name].shape}, not {array.shape}")
            leaves[name] = array if array.shape == leaves[name].shape else jnp.broadcast_to(array, leaves[name].shape)
        return jax.tree.unflatten(jax.tree.structure(self), leaves.values())

    def bare(self) -> "Params":
        """A copy without `provenance` and `odometry`. Bare sets have one structure: they stack, and share programs."""
        return dataclasses.replace(self, provenance={}, odometry={}) if self.provenance or self.odometry else self

    @property
    def radio_maps(self) -> tuple[RadioMap, RadioMap]:
        return self.wifi_map, self.beacon_map

    def factor(self, name: str) -> AbstractFactor:
        """A kind of evidence, such as "bluetooth" or "fixes", with these values."""
        if name not in FACTORS:
            raise InputError(f"there is no factor {name!r}; there are: {', '.join(FACTORS)}")
        return FACTORS[name].of(self)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a parameter file, whole or not at all."""
        from dslam.files.params import save_params  # files depend on this module, not the reverse

        save_params(self, path, overwrite=overwrite)

    @staticmethod
    def load(source: str | PathLike[str]) -> "Params":
        """Read a parameter file, or a shipped set by its name."""
        from dslam.files.params import load_params

        return load_params(source)
