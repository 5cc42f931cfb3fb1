"""What a handful of real walks may change. They share a day, a route and a phone or two, and so agree too well."""

import numpy as np

from dslam.learning.examples import Example, on_phones
from dslam.learning.space import values_of
from dslam.model.params import Params

FEW = 20
"""Walks under which a fit for phones is tempered."""
_NOISES = ("length_noise", "heading_noise", "start_noise", "heading_bias", "stride_bias", "heading_drift")
_KEPT = ("stride_exponent", "cadence_exponent", "heading_reversion", "shared_heading_bias", "shared_stride_bias")


def are_few(examples: list[Example]) -> bool:
    return on_phones(examples) and sum(len(example.scene.walks.names) for example in examples) < FEW


def tempered(start: Params, fitted: Params) -> Params:
    """No motion noise falls below the start's, and the stride and heading move only by more than a day's chance."""
    before, after = values_of(start), values_of(fitted)
    values = {name: before[name] for name in before if name.startswith("trails.") or name.partition(".")[2] in _KEPT}
    values |= {name: np.maximum(before[name], after[name]) for name in (f"motion.{noise}" for noise in _NOISES)}
    for name, chance in ("stride_scale", "shared_stride_bias"), ("heading_offset", "shared_heading_bias"):
        if abs(after[f"motion.{name}"] - before[f"motion.{name}"]) < 2 * before[f"motion.{chance}"]:
            values[f"motion.{name}"] = before[f"motion.{name}"]
    return fitted.replace(values)
