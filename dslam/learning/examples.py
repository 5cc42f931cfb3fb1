"""Recordings to learn from, checked and split into the labels that are fitted and those that are held out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from dslam.compilation import use_disk_cache
from dslam.errors import InputError
from dslam.events.arrays import Floats, Ints, largest
from dslam.events.scene import EVERYTHING, Scene, build_scene
from dslam.learning.labels import Labels, build_labels
from dslam.model.params import Params
from dslam.progress import progress
from dslam.recording import Recording
from dslam.schema import RAW_SENSORS, TABLES
from dslam.settings import Settings
from dslam.sites.digests import without_mapped
from dslam.sites.site import GivenPlan, GivenSite, Site, in_site, resolve_site
from dslam.tracking.job import Job, with_steps

log = logging.getLogger(__name__)

FEWEST_LABELS = 8
SHORTEST_WALK = 20.0
"""Metres that must be labelled, over all users."""
_ONE_IN = 4  # of the recordings, users or labels is held out


@dataclass(frozen=True)
class Example:
    recording: Recording  # with steps, and with its labels
    scene: Scene  # with all the evidence between users, for the direct fits
    labels: Labels
    held: np.ndarray  # by label
    _scenes: dict[tuple, Scene] = field(default_factory=dict)

    @property
    def is_carried(self) -> bool:
        """Whether sensing found its steps, and over a tenth of them with a phone that was not held steady."""
        errors = self.recording.steps.get_column("sigma_turn", default=pl.Series([0.0]))
        return self.recording.from_phones and (errors > 0).sum() > 0.1 * len(errors)

    @property
    def training(self) -> Labels:
        return self.labels.take(~self.held)

    def describe(self) -> dict[str, Any]:
        counts = {"users": len(self.scene.walks.names), "labels": len(self.held), "held_out": int(self.held.sum())}
        return {"name": self.recording.name} | counts

    def labelled_floor(self, user: pl.Series, t: Floats, default: Ints) -> Ints:
        """That of each user's label that is nearest in time, of those that name one."""
        floors = self.recording.truth.drop_nulls("floor").sort("t")
        asked = pl.DataFrame({"user": user, "t": t, "default": default}).with_row_index().sort("t")
        found = asked.join_asof(floors, on="t", by="user", strategy="nearest", check_sortedness=False).sort("index")
        return found["floor"].fill_null(found["default"]).to_numpy().astype(np.int64)

    def scene_for(self, job: Job) -> Scene:
        """As its method sees it."""
        key = job.method.name, self.recording.site and self.recording.site.under(job.params)
        if key not in self._scenes:
            self._scenes[key] = job.scene(self.recording.without_labels())
        return self._scenes[key]


def in_sites(
    recordings: Recording | Sequence[Recording], site: GivenSite, plan: GivenPlan
) -> tuple[list[Recording], Site | None]:
    """Each with a name, and in the given site or else its own; and one of those sites."""
    given: list = list(recordings) if isinstance(recordings, list | tuple) else [recordings]
    if not given or not all(isinstance(recording, Recording) for recording in given):
        raise InputError("learning takes a list of one or more Recordings, as dslam.load gives them")
    ground = resolve_site(site, plan)
    given = [
        in_site(r.replace(name=r.name or f"recording {i + 1}"), ground or r.site, None) for i, r in enumerate(given)
    ]
    return given, next((r.site for r in given if r.site), None)


def _started(recording: Recording) -> Recording:
    """A labelled user with no start begins at their first label, as in a phone log; unless a site may place them."""
    if recording.site and recording.site.mapped.height:
        return recording
    first = recording.truth.join(recording.starts, on="user", how="anti").sort("user", "t", "x", "y")
    first = TABLES["starts"].conform(first.unique("user", keep="first", maintain_order=True))
    return recording.replace(starts=pl.concat([recording.starts, first]))


def _example(recording: Recording, settings: Settings, params: Params | None) -> Example:
    steps = with_steps(recording.without_labels(), params)
    recording = in_site(recording, steps.site, None)  # its scale may have been found
    raw = {name: TABLES[name].empty() for name in RAW_SENSORS}
    recording = without_mapped(steps.replace(truth=recording.truth, true_anchors=recording.true_anchors, **raw))
    if steps.steps.height and recording.steps.is_empty():
        raise InputError(
            "the site was made of these walks, so they cannot judge it: give others", recording.name or None
        )
    recording = _started(recording)
    scene = build_scene(recording.without_labels(), settings, EVERYTHING.without("site", "plan"))
    labels = build_labels(recording.truth, scene.walks)
    if recording.truth.height and not len(labels.t):
        cause = "no label falls within the walk of its user: check the ids and the clock"
        raise InputError(cause, recording.name or None)
    return Example(recording, scene, labels, np.zeros(len(labels.t), bool))


def _check_amount(examples: list[Example]) -> None:
    count = sum(len(e.labels.t) for e in examples)
    walked = sum(largest(e.labels.user, e.labels.walked, len(e.scene.walks.names), 0).sum() for e in examples)
    if count < FEWEST_LABELS or walked < SHORTEST_WALK:
        raise InputError(
            f"too little to fit: there are {count} labels after the starts, over {walked:.0f} m of walking, "
            f"and a fit needs at least {FEWEST_LABELS} over {SHORTEST_WALK:.0f} m"
        )


def build_examples(
    recordings: Recording | Sequence[Recording],
    settings: Settings,
    params: Params | None = None,
    *,
    labels: bool = True,
) -> list[Example]:
    """The labelled ones among the recordings, with nothing held out; or all, without their labels."""
    use_disk_cache()
    given = in_sites(recordings, None, None)[0]
    if not labels:
        return [_example(r.without_labels(), settings, params) for r in progress(given, "Preparing recordings")]
    labelled = [recording for recording in given if recording.truth.height]
    unlabelled = ", ".join(recording.name for recording in given if not recording.truth.height)
    if not labelled:
        cause = "has no labels: give truth.csv or logs with waypoints after the first, or learn with --no-labels"
        raise InputError(cause, unlabelled)
    if unlabelled:
        log.warning("Left out, for want of labels: %s", unlabelled)
    examples = [_example(recording, settings, params) for recording in progress(labelled, "Preparing recordings")]
    _check_amount(examples)
    return examples


def _spread(count: int) -> np.ndarray:
    """Which of `count` things to hold out: a quarter, at least one, evenly spread, and the last among them."""
    chosen = max(count // _ONE_IN, 1)
    return np.isin(np.arange(count), np.arange(1, chosen + 1) * count // chosen - 1)


def hold_out(examples: list[Example]) -> tuple[list[Example], str]:
    """Hold out recordings where there are enough, else users, else the end of the one walk. Also says which."""
    if len(examples) >= _ONE_IN:
        held = _spread(len(examples))
        said = "the recordings " + ", ".join(e.recording.name for e, out in zip(examples, held, strict=True) if out)
        return [replace(e, held=np.full(len(e.held), out)) for e, out in zip(examples, held, strict=True)], said
    users = [np.unique(e.labels.user) for e in examples]
    counts = [len(each) for each in users]
    if sum(counts) > 1:
        held = _spread(sum(counts))
        parts = zip(examples, users, np.split(held, np.cumsum(counts)[:-1]), strict=True)
        split = [replace(e, held=np.isin(e.labels.user, each[out])) for e, each, out in parts]
        return split, f"the labels of {held.sum()} of the {len(held)} users"
    count = len(examples[0].held)
    return [replace(examples[0], held=np.arange(count) >= count - count // _ONE_IN)], "the last quarter of the walk"
