"""Tracking while people walk: `dslam.Tracker`, its checkpoints, and its advice on sensing. See docs/live.md."""
