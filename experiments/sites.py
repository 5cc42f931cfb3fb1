"""What plans and sites give. It prints the tables on sites in the results.

    python -m experiments.sites DATA [--parts table harm robustness building simulated] [--floors site1/F3 ...]

Every fourth walk of a mall floor is a visitor with no start. The others keep their starts, and make the site.
"""

import argparse
import logging
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

import dslam
from dslam import Recording, Site
from dslam.files.merging import merge
from dslam.plans import load_plan
from experiments.real_walks import converted, print_head, print_row

FINAL = ("site1/F3", "site2/F4", "site2/F7")
METHODS = ("locate", "smooth")


def split(walks: Recording, first: int = 0) -> tuple[Recording, Recording]:
    """The crowd, and the visitors with their labels but no starts."""
    users = sorted(walks.truth["user"].unique())
    visitors = walks.of_users(users[first::4])
    return walks.of_users(sorted(set(users) - set(users[first::4]))), visitors.replace(starts=walks.starts.clear())


def apart(walks: Recording) -> tuple[Recording, Recording]:
    """Likewise, but the visitors are the eastern half, who walk where few or none have mapped."""
    east = walks.truth.group_by("user").agg(pl.col("x").mean()).sort("user")
    crowd, visitors = (
        walks.of_users(east.filter((pl.col("x") > pl.median("x")) == side)["user"].to_list()) for side in (False, True)
    )
    return crowd, visitors.replace(starts=walks.starts.clear())


def thinned(crowd: Recording, visitors: Recording) -> tuple[Recording, Recording]:
    """With every third walk of the crowd."""
    return crowd.of_users(sorted(crowd.truth["user"].unique())[::3]), visitors


def with_starts(walks: Recording, visitors: Recording) -> Recording:
    return walks.of_users(visitors.truth["user"].unique().to_list())


def figures(errors: list[pl.DataFrame], *, pooled: bool = True) -> str:
    """The median of all errors, or the mean of the parts' medians; and the share in the 95% ellipses."""
    medians = [part.select("error").median().item() for part in ([pl.concat(errors)] if pooled else errors)]
    return f"{np.mean(medians):.2f} m ({pl.concat(errors).select('covered').mean().item():.0%})"


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.malls, self.data, self.floors, self.params = args.data / "malls", args.data, args.floors, args.params
        self.walks = cache(lambda floor: converted(self.malls / floor))
        self.plan = cache(lambda floor: load_plan(self.malls / floor))
        self.site = cache(lambda floor, planned: self.mapped(split(self.walks(floor))[0], planned and self.plan(floor)))

    def mapped(self, crowd: Recording, plan: object = None) -> Site:
        return dslam.build_site(crowd, self.params, plan=plan or None)

    def errors(self, walks: Recording, method: str = "locate", **options: object) -> pl.DataFrame:
        return dslam.score(dslam.track(walks, self.params, method, **options), walks).errors

    def visitors(self, floor: str, planned: bool, method: str = "locate") -> pl.DataFrame:
        return self.errors(split(self.walks(floor))[1], method, site=self.site(floor, planned))

    def table(self) -> None:
        print_head("Median error (in the 95% ellipse)", *(f"`{method}`" for method in METHODS))
        runs = ([self.errors(self.walks(f), method, plan=self.plan(f)) for f in self.floors] for method in METHODS)
        print_row("With starts and the plan, mean of the floors", *(figures(run, pooled=False) for run in runs))
        for label, planned in ("Visitors, site and plan", True), ("Visitors, site alone", False):
            print_row(label, *(figures([self.visitors(f, planned, m) for f in self.floors]) for m in METHODS))

    def harm(self) -> None:
        def cell(errors: list[pl.DataFrame]) -> str:
            error, covered, right = (
                pl.concat(errors).select("error", "covered", "right_floor").to_numpy().T.astype(float)
            )
            return f"{np.median(error):.2f} m, {error.mean():.2f} m ({covered.mean():.0%}; {np.nanmean(right):.0%})"

        museum = [converted(self.data / "museum" / part) for part in ("test", "floors")]
        cases = {
            "Where the crowd has walked": [
                (self.walks(f), split(self.walks(f))[1], self.site(f, False)) for f in self.floors
            ],
            "Where few or none have": [
                (w, v, self.mapped(c)) for w in map(self.walks, self.floors) for c, v in [apart(w)]
            ],
            "Other floors of the museum": [
                (
                    museum[1],
                    museum[1].replace(starts=museum[1].starts.clear(), fixes=museum[1].fixes.clear()),
                    self.mapped(museum[0]),
                )
            ],
        }
        print_head("Median, mean (coverage; right floor)", "Started, no site", "Started, site", "No start")
        for label, parts in cases.items():
            alone = [self.errors(with_starts(w, v)) for w, v, _ in parts]
            started = [self.errors(with_starts(w, v), site=site) for w, v, site in parts]
            print_row(label, *map(cell, (alone, started, [self.errors(v, site=site) for _, v, site in parts])))

    def robustness(self) -> None:
        def moved(floor: str) -> pl.DataFrame:
            return self.errors(self.walks(floor), plan=self.plan(floor).transformed(lambda xy: xy + 0.5**0.5))

        def without_some(floor: str) -> pl.DataFrame:
            visitors = split(self.walks(floor))[1]
            gone = [ap for ap in visitors.wifi["ap"].unique() if zlib.crc32(ap.encode()) % 10 < 3]
            return self.errors(
                visitors.replace(wifi=visitors.wifi.filter(~pl.col("ap").is_in(gone))), site=self.site(floor, True)
            )

        def few_starts(floor: str) -> pl.DataFrame:
            crowd, visitors = split(self.walks(floor))
            crowd = crowd.replace(starts=crowd.starts.sort("user").gather_every(4))
            return self.errors(visitors, site=self.mapped(crowd, self.plan(floor)))

        def updated(floor: str) -> pl.DataFrame:
            crowd, visitors = split(self.walks(floor))
            users = crowd.starts["user"].sort().to_list()
            first = self.mapped(crowd.of_users(users[::2]), self.plan(floor))
            return self.errors(visitors, site=dslam.build_site(crowd.of_users(users[1::2]), self.params, site=first))

        print_head("Median error (in the 95% ellipse), pooled", "`locate`")
        cases = {
            "With starts, no plan": lambda floor: self.errors(self.walks(floor)),
            "With starts, the plan moved by 1 m": moved,
            "Visitors, site and plan": lambda floor: self.visitors(floor, True),
            "The same, mapped by half of the crowd and then the other": updated,
            "The same, 30% of the access points gone": without_some,
            "The same, a quarter of the mapping crowd with starts": few_starts,
        }
        for label, case in cases.items():
            print_row(label, figures([case(floor) for floor in self.floors]))

    def building(self) -> None:
        crowds, visitors = zip(
            *(split(self.walks(f"site2/{p.name}")) for p in sorted((self.malls / "site2").iterdir())), strict=True
        )
        walks = merge(visitors, "visitors", apart=True)
        tracks = dslam.track(walks, self.params, site=self.mapped(merge(crowds, "crowd", apart=True))).tracks
        begun = walks.truth.group_by("user").agg(begun=pl.col("t").min(), true=pl.col("floor").first())
        then = tracks.join(begun, "user").filter(pl.col("t") <= pl.col("begun") + 10).sort("t").group_by("user").last()
        right = (then["floor"] == then["true"]).sum()
        print(
            f"\nsite2 as one site, with no plan: {right} of {begun.height} visitors are on the right floor after 10 s"
        )

    def simulated(self) -> None:
        print_head("Simulated: median error (in the 95% ellipse), pooled", "Without", "With")
        offices = [dslam.load(path) for path in sorted(self.data.glob("simulated/test/office-*"))]
        runs = (
            [dslam.score(dslam.track(r, "testbed", "locate", encounters=e), r).errors for r in offices]
            for e in ("none", "all")
        )
        print_row("`locate` in the offices, by encounters", *map(figures, runs))
        scene = {"users": 12, "walk_length": 150, "room_share": 1 / 3}
        rooms = [(dslam.simulate(seed, **scene), dslam.simulate_plan(seed, **scene)) for seed in range(2)]
        for method in METHODS:
            runs = (
                [dslam.score(dslam.track(r, None, method, plan=p if used else None), r).errors for r, p in rooms]
                for used in (False, True)
            )
            print_row(f"`{method}`, a third of the time in rooms, by the plan", *map(figures, runs))


def main() -> None:
    parts = ("table", "harm", "robustness", "building", "simulated")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--floors", nargs="+", default=FINAL)
    parser.add_argument("--params")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    study = Study(args)
    for part in args.parts:
        getattr(study, part)()


if __name__ == "__main__":
    main()
