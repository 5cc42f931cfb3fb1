"""Indoor tracking and mapping from phone logs. docs/reference/api.md describes the names below."""

from importlib import import_module
from typing import Any

from dslam._version import __version__

# Imported on first use, so that `dslam --help` does not wait for JAX.
_HOMES = {
    "Device": "dslam.live.device",
    "Factor": "dslam.model.factor",
    "Filter": "dslam.estimators.filter",
    "Marginals": "dslam.estimators.filter",
    "InputError": "dslam.errors",
    "Params": "dslam.model.params",
    "Recording": "dslam.recording",
    "Result": "dslam.result",
    "Settings": "dslam.settings",
    "Site": "dslam.sites.site",
    "build_site": "dslam.mapping",
    "calibrate": "dslam.learning.calibration",
    "Tracker": "dslam.live.tracker",
    "compare": "dslam.evaluation.comparison",
    "convert": "dslam.sensing",
    "fit": "dslam.learning.pipeline",
    "load": "dslam.inputs.loading",
    "load_plan": "dslam.plans",
    "objective": "dslam.learning.objective",
    "parameter": "dslam.model.parameter",
    "register_factor": "dslam.registry",
    "register_method": "dslam.estimators",
    "score": "dslam.evaluation.scoring",
    "simulate": "dslam.simulation.scenes",
    "simulate_plan": "dslam.simulation.plan",
    "sweep": "dslam.evaluation.sweeping",
    "track": "dslam.tracking",
    "track_batch": "dslam.evaluation.batch",
    "verify": "dslam.verification",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dslam' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
