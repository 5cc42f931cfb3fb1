"""Make models/phones.json from real walks and real radio. Run it as `python -m fitting.phones DATA`.

Every value starts as `Params()` has it. The file's `sources` say which were learned, and on what. No stage
shrinks to its start, which is a guess or has been fitted on the same walks.
"""

from dataclasses import replace
from itertools import product
from pathlib import Path

import dslam
from dslam.files.merging import merge
from dslam.learning.provenance import ASSUMED
from dslam.learning.space import STRIDE_MODEL, matching
from dslam.plans import Plan, load_plan
from dslam.sensing.constants import fitted
from experiments.real_walks import converted
from experiments.sites import split
from fitting import crowds, real_radio
from fitting.recipe import FLOORS, arguments, save, taking

WALKS = ("museum/fit", *(f"malls/{floor}" for floor in FLOORS))
SOURCE = (
    f"Walks: floors {', '.join(FLOORS)} of the Indoor Location Competition 2.0 (Microsoft, XYZ10; MIT), and IPIN 2023 "
    f"Track 3 (Torres-Sospedra et al.; CC BY 4.0). {crowds.CREDIT} {real_radio.CREDIT}"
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
    ("smooth", ["smooth"], 40, "all"),
)
"""The method, what it learns, its steps and its trails."""


def refined(walks: Walks, start: dslam.Params, stages: tuple = REFINEMENTS) -> dslam.Params:
    """More steps for each method. The motion stays: `joint` would narrow it for its own ends, and all read it."""
    for method, groups, steps, trails in stages:
        frozen = matching("*") - matching(groups) | {"anchors.confusion"}
        given = {"params": start, "freeze": frozen, "steps": steps, "trails": trails}
        start = dslam.fit(list(walks.values()), method, direct=False, shrink=False, **given)
    return start


def in_sites(data: Path, walks: Walks, start: dslam.Params) -> dslam.Params:
    """Three walks in four map a whole mall, and the others visit it with no start: twice, with other visitors.

    The plan's costs stay as they are: these surveyors never enter a room, and their plans have no inner walls.
    """
    visits = []
    for first, mall in product((0, 2), ("site1", "site2")):
        names = [name for name in WALKS if mall in name]
        drawn = {walks[name].starts["floor"][0]: load_plan(data / name) for name in names}
        plan = Plan({number: floor for number, one in drawn.items() if (floor := one.floor(number))})
        mappers, visitors = zip(*(split(walks[name], first) for name in names), strict=True)
        site = dslam.build_site(merge(mappers, mall, apart=True), start, plan=plan)
        visits.append(merge(visitors, f"visitors of {mall}, split {first}", apart=True).replace(site=site))
    frozen = matching("*") - matching("site")
    return dslam.fit(visits, params=start, freeze=frozen, direct=False, steps=40, shrink=False, user_particles=256)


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
