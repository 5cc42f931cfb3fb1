"""How much a floor plan helps when it is right or slightly wrong, and whether a wrong one is noticed.

    python experiments/floor_plans.py DATA [--quick] [--params FILE]

DATA holds `malls/site*/...`. Only the floors for fitting are used. `--quick` takes two of them and one simulated scene.
"""

import argparse
import logging
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from real_walks import converted

import dslam
from dslam.events.walks import build_walks
from dslam.plans import Plan, load_plan
from dslam.tracking.plan_check import Openings, check_plan

FLOORS = ("site2/F3", "site2/F5", "site2/B1", "site2/F1", "site1/F1", "site1/F2")


def errors(walks: dslam.Recording, params: str | None, methods: list[str], plans: list[Plan | None]) -> str:
    """The median error and the coverage with each method and plan."""
    scores = (dslam.score(dslam.track(walks, params, method, plan=plan), walks) for method in methods for plan in plans)
    return " | ".join(f"{score.median:.2f} ({score.coverage95:.0%})" for score in scores)


def noticed(walks: dslam.Recording, floor: int | None, plans: list[Plan]) -> str:
    """How many of the plans are said not to fit, each being passed off as this floor's."""
    openings = Openings.none().extended(build_walks(walks, Counter()))
    found = [check_plan(Plan({floor: next(iter(plan.floors.values()))}), openings).problem for plan in plans]
    return f"{sum(problem is not None for problem in found)} of {len(found)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--params")
    parser.add_argument("--methods", nargs="+", default=["locate", "smooth"])
    args = parser.parse_args()
    logging.disable(logging.WARNING)

    print(f"Real floors, for each of {args.methods}: no plan | the plan | moved by 1 m")
    print("and then warnings for: the plan | 3% too small or large | other floors of the mall")
    plans = {name: load_plan(args.data / "malls" / name) for name in FLOORS[: 2 if args.quick else None]}
    for name, plan in plans.items():
        walks, (floor,) = converted(args.data / "malls" / name), plan.floors
        moved = plan.transformed(lambda xy: xy + np.sqrt(0.5))
        scaled = [plan.transformed(partial(np.multiply, scale)) for scale in (0.97, 1.03)]
        others = [plans[other] for other in plans if other != name and Path(other).parent == Path(name).parent]
        warnings = " | ".join(noticed(walks, floor, group) for group in ([plan], scaled, others))
        print(f"| {name} | {errors(walks, args.params, args.methods, [None, plan, moved])} | {warnings} |", flush=True)

    print(f"Simulated, a third of the time in rooms, for each of {args.methods}: no plan | the plan")
    for seed in range(1 if args.quick else 3):
        walks = dslam.simulate(seed, room_share=1 / 3)
        print(f"| seed {seed} | {errors(walks, args.params, args.methods, [None, dslam.simulate_plan(seed)])} |")


if __name__ == "__main__":
    main()
