"""Fit the groups `plan`, `site` and `locate` of models/phones.json, after `fitting.phones` has made the rest.

Run it as `python -m fitting.sites DATA`. Three walks in four map each floor, and the others visit it with no start.
That is done twice, with other visitors.
"""

from dataclasses import replace
from functools import cache
from itertools import product

import dslam
from dslam.files.merging import merge
from dslam.learning.space import matching
from dslam.plans import Plan, load_plan
from experiments.real_walks import converted
from experiments.sites import split
from fitting.recipe import FLOORS, arguments

# These walks meet nobody, and `smooth` is no function to differentiate.
LEARNED = matching(["plan", "site", "locate"]) - matching(["locate.peer_*", "locate.smoothed_span"])

if __name__ == "__main__":
    args = arguments("phones", __doc__)
    walks = cache(converted)
    start, visits = dslam.Params.load(args.output if args.output.exists() else "phones"), []
    for first, mall in product((0, 2), ("site1", "site2")):  # whole buildings, so that finding the floor is learned
        folders = [args.data / "malls" / floor for floor in FLOORS if floor.startswith(mall)]
        crowds, visitors = zip(*(split(walks(folder), first) for folder in folders), strict=True)
        drawn = {c.starts["floor"][0]: load_plan(f) for c, f in zip(crowds, folders, strict=True)}
        plan = Plan({number: floor for number, one in drawn.items() if (floor := one.floor(number))})
        site = dslam.build_site(merge(crowds, mall, apart=True), start, plan=plan)
        visits.append(merge(visitors, f"{mall}, split {first}", apart=True).replace(site=site))
    params = dslam.fit(visits, params=start, freeze=matching("*") - LEARNED, direct=False, steps=72, user_particles=256)
    story = {name: value for name, value in params.provenance.items() if name != "frozen"}
    notes = start.provenance | {"sites": story | {"recipe": "fitting/sites.py"}}
    replace(params, provenance=notes).save(args.output, overwrite=True)
    print(f"Wrote {args.output}. Held out:", story["held_out"])
