"""Error against the radios' on-time and a modelled energy: the tracker's advice beside fixed schedules.

The loop is closed: each tick, the advice decides which rows the tracker gets in the next. A radio that is off neither
hears nor is heard. The fixed schedules get the on-time that the advice used, and switch all users together, which is
their best case. The scenes hold no raw samples, so `inertial_rate` is not tested.

The energy is a model, not a measurement: the time on and off, times the currents of `POWER`. It takes a radio that is
on to work all the time, and classic Bluetooth stands in for a Low Energy scan, so it is likely to overstate the power.
The processor, the inertial sensors, the cost of switching and the link to the server are left out.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

import dslam
from dslam.events.ticks import TICK, tick_of
from dslam.plots.canvas import new_figure, save_figure

POWER = {
    "volts": (4.0, "at which the currents were measured"),
    "bluetooth_on": (51.55, "mA while Bluetooth is at work"),
    "bluetooth_idle": (0.79, "mA otherwise"),
    "wifi_on": (75.48, "mA while WiFi scans"),
    "wifi_idle": (3.5, "mA otherwise"),
}
"""From the Nexus 5's power_profile.xml: https://android.googlesource.com/device/lge/hammerhead/+/15ecd6c"""
Schedule = Callable[[int, str], bool]
"""Whether a user's radios are on in a tick."""


def milliwatts(on_time: float, power: argparse.Namespace) -> float:
    working, idle = power.bluetooth_on + power.wifi_on, power.bluetooth_idle + power.wifi_idle
    return power.volts * (on_time * working + (1 - on_time) * idle)


def heard(recording: dslam.Recording, is_on: Schedule) -> dslam.Recording:
    def kept(table: pl.DataFrame, *sides: str) -> pl.DataFrame:
        ticks = tick_of(table["t"].to_numpy()).tolist()
        on = [[is_on(*key) for key in zip(ticks, table[side].to_list(), strict=True)] for side in sides]
        return table.filter(np.all(on, 0))

    pairs = {name: kept(getattr(recording, name), "user", "peer") for name in ("bluetooth", "ranges")}
    return recording.replace(**pairs, wifi=kept(recording.wifi, "user"), beacons=kept(recording.beacons, "user"))


def on_time(recording: dslam.Recording, is_on: Schedule) -> float:
    """The share of the time from each user's first step to their last."""
    spans = recording.steps.group_by("user").agg(first=pl.col("t").min() // TICK, last=pl.col("t").max() // TICK)
    return float(np.mean([is_on(k, user) for user, a, b in spans.iter_rows() for k in range(int(a), int(b) + 1)]))


def advised(recording: dslam.Recording, params: dslam.Params, duty: float) -> tuple[Schedule, dslam.Result]:
    """Newcomers have their radios on until their first advice."""
    tracker, off = dslam.Tracker(params, late=0), set[tuple[int, str]]()
    t = np.concatenate([recording.starts["t"], recording.steps["t"]])

    def is_on(tick: int, user: str) -> bool:
        return (tick, user) not in off

    for tick in range(tick_of(t.min()), tick_of(t.max()) + 1):
        tracker.update(heard(recording.between(tick * TICK, (tick + 1) * TICK), is_on), now=(tick + 1) * TICK)
        off.update((tick + 1, user) for user, on in tracker.advice(duty)["user", "bluetooth"].iter_rows() if not on)
    return is_on, tracker.result()


def in_step(share: float, ticks: int) -> Schedule:
    """All radios are on together, for bursts of this many ticks that are spread evenly."""
    return lambda tick, user: (tick // ticks % 10_000 + 1) * share // 1 > tick // ticks % 10_000 * share // 1


def compare(recording: dslam.Recording, params: dslam.Params, duties: list[float]) -> list[dict]:
    blind, rows = recording.without_labels(), []

    def add(schedule: str, duty: float, is_on: Schedule, result: dslam.Result | None = None) -> float:
        error = dslam.score(result or dslam.track(heard(blind, is_on), params), recording).median
        rows.append({"schedule": schedule, "duty": duty, "on_time": on_time(blind, is_on), "error": error})
        return rows[-1]["on_time"]

    add("always on", 1.0, lambda tick, user: True)
    for duty in duties:
        share = add("advised", duty, *advised(blind, params, duty))
        add("fixed, 2 s bursts", duty, in_step(share, 1))
        add("fixed, 10 s bursts", duty, in_step(share, 5))
    return rows


def draw(table: pl.DataFrame, power: argparse.Namespace, path: Path) -> None:
    axes = (figure := new_figure(6, 3.8, dpi=100)).subplots()
    always = table.filter(schedule="always on")
    for (name,), rows in table.filter(pl.col("duty") < 1).group_by("schedule", maintain_order=True):
        rows = pl.concat([rows, always]).sort("on_time")
        axes.plot(100 * rows["on_time"], rows["error"], "o-" if name == "advised" else ".--", label=name)
    idle, slope = milliwatts(0, power), (milliwatts(1, power) - milliwatts(0, power)) / 100
    label = "Modelled energy of the radios (mJ a second; not measured)"
    axes.twiny().set(xlabel=label, xlim=(idle, idle + 102 * slope))
    axes.set(xlabel="Radios' on-time (%)", ylabel="Median error (m)", xlim=(0, 102))
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", help="labelled recordings, such as simulated/test/office-*")
    parser.add_argument("--params", default="testbed")
    parser.add_argument("--duty", type=float, nargs="+", default=[0.1, 0.25, 0.5], help="budgets of on-time")
    parser.add_argument("--picture", type=Path, help="a PNG to write")
    for name, (value, meaning) in POWER.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, default=value, help=f"{meaning} ({value})")
    args = parser.parse_args()
    params = dslam.Params.load(args.params)
    rows = pl.DataFrame([row for path in args.scenes for row in compare(dslam.load(path), params, args.duty)])
    table = rows.group_by("schedule", "duty", maintain_order=True).mean()
    print("| Schedule | Budget | On-time | Median error, m | More than always on | Modelled mW |\n" + "|---" * 6 + "|")
    for schedule, duty, share, error in table.iter_rows():
        more = error / table["error"][0] - 1
        print(f"| {schedule} | {duty:.0%} | {share:.1%} | {error:.3f} | {more:.0%} | {milliwatts(share, args):.0f} |")
    if args.picture:
        draw(table, args, args.picture)


if __name__ == "__main__":
    main()
