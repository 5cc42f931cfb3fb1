"""Make models/phones.json from real walks and real radio. Run it as `python -m fitting.phones DATA`.

Every value starts as `Params()` has it. The file's `sources` say which were learned, and on what. No stage
shrinks to its start, which is a guess or has been fitted on the same walks.
"""

from dataclasses import replace
from pathlib import Path

import dslam
from dslam.learning.provenance import ASSUMED
from dslam.learning.space import STRIDE_MODEL, matching
from dslam.sensing.constants import fitted
from experiments.real_walks import converted
from fitting import crowds, real_radio, surveys
from fitting.recipe import FLOORS, arguments, save, taking
from fitting.sites import in_sites

WALKS = ("museum/fit", *(f"malls/{floor}" for floor in FLOORS))
SOURCE = (
    f"Walks: floors {', '.join(FLOORS)} of the Indoor Location Competition 2.0 (Microsoft, XYZ10; MIT), and IPIN 2023 "
    f"Track 3 (Torres-Sospedra et al.; CC BY 4.0). {crowds.CREDIT} {real_radio.CREDIT} "
    f"{surveys.CREDIT}"
)
Walks = dict[str, dslam.Recording]


def walking(walks: Walks) -> dslam.Params:
    """Sensing has fitted the strides already, and a heading offset would be one city's declination.

    These walks are short and nobody stands still in them, so they cannot tell drift with time from drift with distance.
    Their only fixes are one museum's GPS, which says nothing of anybody's tags or QR codes, and their starts are
    labels, which say nothing of anybody's starts.
    """
    confusion = {"anchors.confusion": fitted("confusion")["confusion"]}
    start = taking(dslam.Params(), confusion, "counted on the detectors' labelled sets, by fitting/confusion.py")
    frozen = [*STRIDE_MODEL, "anchors.confusion", "motion.gyro_bias", "motion.time_drift", "fixes", "labels"]
    frozen.append("*.start_noise")
    return dslam.fit(list(walks.values()), params=start, freeze=frozen, steps=60, shrink=False)


REFINEMENTS = (
    ("joint", ["anchors", "trails", "joint"], 120, "all"),
    ("joint", ["anchors.p0*", "anchors.noise", "anchors.signature_*"], 60, "none"),
    ("smooth", ["smooth"], 40, "all"),
)
"""The method, what it learns, its steps and its trails. Beside trails, anchors say too little to be learned."""


def refined(walks: Walks, start: dslam.Params, stages: tuple = REFINEMENTS) -> dslam.Params:
    """More steps for each method. The motion stays: `joint` would narrow it for its own ends, and all read it."""
    for method, groups, steps, trails in stages:
        frozen = matching("*") - matching(groups) | {"anchors.confusion"}
        given = {"params": start, "freeze": frozen, "steps": steps, "trails": trails}
        start = dslam.fit(list(walks.values()), method, direct=False, shrink=False, **given)
    return start


def recipe(data: Path, walks: Walks) -> dslam.Params:
    stages = {"walks": walking(walks)}
    stages["refined"] = refined(walks, stages["walks"])
    stages["sites"] = in_sites(data, walks, stages["refined"])
    surveyed = real_radio.surveyed(data, stages["sites"])
    stages["crowds"] = crowds.fit_crowds(data, surveyed, list(crowds.SCENES))
    params = crowds.among_people(surveyed, stages["crowds"])
    stories = {name: {key: p.provenance[key] for key in ("data", "method", "held_out")} for name, p in stages.items()}
    assumed = [name for name, source in params.provenance["sources"].items() if source == ASSUMED]
    return replace(
        params, provenance=stories["walks"] | {"stages": stories, "left_at_default": assumed} | params.provenance
    )


if __name__ == "__main__":
    args = arguments("phones", __doc__)
    found = recipe(args.data, {name: converted(args.data / name).replace(name=name) for name in WALKS})
    save(found, args.output, recipe="fitting/phones.py", source=SOURCE)
