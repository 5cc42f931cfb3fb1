"""The stage of `phones` that learns the radio maps, and what `locate` makes of a site and a plan."""

import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

import dslam
from dslam.events.arrays import stack
from dslam.learning.examples import build_examples
from dslam.learning.radio_map import GROUPS, fit_map, labelled_scans
from dslam.learning.space import matching
from dslam.sites.reference import References
from experiments.sites import apart, split, thinned, with_starts
from fitting import surveys
from fitting.recipe import FLOORS, taking

Walks = dict[str, dslam.Recording]
_PLANNED = ("split", "thin, planned")


def _surveyed(data: Path) -> Iterator[tuple[References, References]]:
    """Of each survey's training part, the scans in every fourth square of 3 m are held out."""
    for name in surveys.SETS:
        table = surveys.survey_table(data, name, "training")
        held = (pl.col("x") // 3 * 3 + pl.col("y") // 3 * 5) % 4 == 0
        with tempfile.TemporaryDirectory() as folder:
            parts = table.filter(~held), table.filter(held).gather_every(1 + table.height // 3000)
            known, scans = (dslam.build_site(surveys.loaded(part, Path(folder))).fingerprints[1] for part in parts)
        yield known, scans


def radio_maps(data: Path, walks: Walks, sites: dict[tuple[str, str], dslam.Site], start: dslam.Params) -> dslam.Params:
    """Those who visit the mall's other floors show what a scan from an unmapped place is like."""
    settings = dslam.Settings(encounters="none", trails="none")
    examples = {
        (floor, how): build_examples(with_starts(walks[f"malls/{floor}"], visitors), settings)[0]
        for floor in FLOORS
        for how, (_, visitors) in _splits(walks[f"malls/{floor}"]).items()
    }
    for source in GROUPS:
        scans = {key: labelled_scans(start, example, source) for key, example in examples.items()}
        pairs = [*_surveyed(data)] if source == 1 else []
        for (floor, how), site in sites.items():
            others = [scans[other, "split"] for other in FLOORS if other != floor and other[:5] == floor[:5]]
            pairs.append((site.fingerprints[source], stack(scans[floor, how], *others)))
        how = "fitted on the malls' scans" + ", and the surveys' training parts" * (source == 1)
        start = taking(start, fit_map(start, source, pairs).values, how)
    return start


def _splits(walks: dslam.Recording) -> dict[str, tuple[dslam.Recording, dslam.Recording]]:
    """Thin sites teach what lies beside the mapped walks."""
    thin = {"thin, planned": thinned(*split(walks, 1)), "thin": thinned(*split(walks, 3))}
    return {"split": split(walks), "other split": split(walks, 2), "apart": apart(walks)} | thin


def mapped(data: Path, walks: Walks, params: dslam.Params) -> dict[tuple[str, str], dslam.Site]:
    """By floor and split."""
    return {
        (floor, how): dslam.build_site(crowd, params, plan=data / "malls" / floor if how in _PLANNED else None)
        for floor in FLOORS
        for how, (crowd, _) in _splits(walks[f"malls/{floor}"]).items()
    }


def past_the_edge(walks: dslam.Recording, params: dslam.Params) -> Iterator[dslam.Recording]:
    """Half of those who share one route map its first half, and the others walk on beyond that."""
    users = sorted(walks.truth["user"].unique())
    middle = walks.steps.group_by("user").agg(middle=pl.col("t").median())
    for first in 0, 1:
        crowd = walks.of_users(users[first::2])
        timed = {name: table for name, table in crowd.tables().items() if "t" in table.columns}
        early = {
            name: table.join(middle, "user", maintain_order="left")
            .filter(pl.col("t") < pl.col("middle"))
            .drop("middle")
            for name, table in timed.items()
        }
        site = dslam.build_site(crowd.replace(**early), params)
        yield walks.of_users(users[1 - first :: 2]).replace(name=f"{walks.name}, past the edge, {first}", site=site)


def located(walks: Walks, sites: dict[tuple[str, str], dslam.Site], start: dslam.Params) -> dslam.Params:
    """Visitors with no start and with one, where the crowd has walked and where it has not, and some astray.

    The plans have no inner walls, so the cost of those stays.
    """
    visits = []
    for (floor, how), site in sites.items():
        visitors = _splits(whole := walks[f"malls/{floor}"])[how][1]
        both = {"": visitors, ", started": with_starts(whole, visitors)}
        visits += [each.replace(name=f"{floor}, {how}{name}", site=replace(site)) for name, each in both.items()]
        if how == "other split":
            mall = [other for other in FLOORS if other[:5] == floor[:5]]
            stray = split(walks[f"malls/{mall[mall.index(floor) - 1]}"])[1]
            visits.append(stray.replace(name=f"{floor}, from another floor", site=replace(site)))
        if how == "split":
            starts = (started := both[", started"]).starts.sort("user")
            wrong = starts.with_columns(
                pl.when(pl.int_range(pl.len()) % 4 == 1).then(pl.col(axis).shift()).otherwise(axis) for axis in "xy"
            )
            visits.append(started.replace(starts=wrong, name=f"{floor}, some with another's start", site=replace(site)))
    frozen = matching("*") - matching(["site", "plan", "locate"]) | {"plan.wall", "locate.area"}
    visits.sort(key=lambda visit: zlib.crc32(visit.name.encode()))  # so that those held out are of every kind
    visits[:0] = past_the_edge(walks["museum/fit"], start)  # which has many beacons, as the malls have not
    return dslam.fit(visits, params=start, freeze=frozen, direct=False, steps=300, shrink=False, user_particles=256)


def in_sites(data: Path, walks: Walks, start: dslam.Params) -> dslam.Params:
    sites = mapped(data, walks, start)
    return located(walks, sites, radio_maps(data, walks, sites, start))
