"""Floor plans: their formats, geometry and rasters."""

from dslam.plans.loading import load_plan
from dslam.plans.plan import Plan

__all__ = ["Plan", "load_plan"]
