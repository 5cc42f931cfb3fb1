"""A batch that several tests share, in this process and in others."""

import numpy as np

import dslam
from dslam import Settings
from dslam.compilation import compiler_options

TINY = {"users": 3, "area": 300, "walk_length": 40, "anchors": 6, "join_window": 5}


def quick_options(device=None):
    """Unoptimised machine code, which halves the compile time and is fast enough for tiny scenes."""
    return compiler_options(device) | {"xla_backend_optimization_level": 0}


def mixed_runs(method):
    """Arguments of `track_batch` for five runs that all differ. The larger scene makes the other one padded."""
    small, large = dslam.simulate(0, **TINY), dslam.simulate(1, **TINY | {"users": 4, "walk_length": 50})
    params = dslam.Params.load("testbed")
    other = params.replace({"motion.heading_bias": 0.2, "anchors.p0": 0.05})
    return {
        "recording": [small, large, small, small, small],
        "params": [params, params, other, params, params],
        "method": [method] * 5,
        "seed": [0, 1, 2, 3, 4],
        "settings": [Settings()] * 3 + [Settings(bluetooth_cutoff=-70, beta=1), Settings(encounters="none")],
    }


def numbers(results):
    return np.concatenate([result.tracks["x", "y", "var_x", "var_y", "cov_xy"].to_numpy() for result in results])
