"""Labelled recordings, each a scene of its own, as an evaluation takes them."""

from collections import Counter
from collections.abc import Sequence
from os import PathLike
from typing import Any

from dslam.errors import InputError
from dslam.inputs.loading import load_each
from dslam.recording import Recording

Scenes = Recording | str | PathLike[str]
NO_LABELS = "has no labels to score against: it needs truth.csv, or logs with two or more waypoints"


def listed(scenes: Any) -> list[Any]:
    return list(scenes) if isinstance(scenes, Sequence) and not isinstance(scenes, str) else [scenes]


def named_scenes(scenes: Scenes | Sequence[Scenes]) -> dict[str, Recording]:
    """By names that differ."""
    if not (given := listed(scenes)) or not all(isinstance(scene, Recording | str | PathLike) for scene in given):
        raise InputError("scenes must be one or more labelled Recordings, or their paths")
    named: dict[str, Recording] = {}
    seen = Counter[str]()
    for scene in given:
        for recording in [scene] if isinstance(scene, Recording) else load_each(scene):
            if recording.truth.height <= recording.truth["user"].n_unique():
                raise InputError(NO_LABELS, recording.name or None)
            name = base = recording.name or "scene"
            while name in named:
                seen[base] += 1
                name = f"{base} ({seen[base] + 1})"
            named[name] = recording
    return named
