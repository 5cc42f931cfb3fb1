"""Trail anchors: finding where a user passes a place that somebody passed before."""

from dslam.events.trails.matcher import TrailMatcher

__all__ = ["TrailMatcher"]
