"""Arguments that several commands share."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

import dslam
from dslam.cli import report
from dslam.errors import InputError
from dslam.settings import CHOICES, Settings
from dslam.shipped import shipped_names

_SETTINGS_HELP = {
    "particles": "how many particles",
    "encounters": "which readings between users count",
    "trails": "which matches with earlier passages joint and smooth use; auto is all for phone logs, and else none",
    "bluetooth_cutoff": "dBm below which a packet is no encounter",
    "max_anchors": "size of the map; when it is full, the anchor seen least makes way",
    "user_particles": "how many particles locate has for each user",
    "sampling": "how the paper's methods apply an encounter",
    "beta": "metres of movement below which iterative sampling stops",
    "max_iterations": "most rounds of iterative sampling",
    "estimate": "the paper's methods report the weighted mean of the particles, or the best one",
    "bluetooth_model": "dynamicslam's curve from RSS to distance",
    "wifi_model": "dynamicslam's curve from WiFi similarity to distance",
    "wifi_threshold": "dynamicslam takes scans that differ by at most this for an encounter",
    "wifi_aps": "how many of the strongest APs dynamicslam compares",
    "literal": "run the paper's algorithms as printed, without the repairs",
}


def add_inputs(parser: argparse.ArgumentParser) -> None:
    meaning = "a recording folder, a phone log, a folder of logs, an archive of any of them, or a saved anchors.csv"
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=meaning)


def read_inputs(args: argparse.Namespace, params: Any) -> Any:
    """The recording, in steps already if `--floor-height` is to count its floors."""
    logging.getLogger(__name__).info("Reading %s", ", ".join(map(str, args.inputs)))
    recording = dslam.load(*args.inputs)
    report.contents("Read", recording)
    if args.floor_height is None:
        return recording
    from dslam.sites.site import in_site

    recording = in_site(recording, args.site, plan_of(args))  # its frame says what GPS and the compass mean
    return dslam.convert(recording, params=params, floor_height=args.floor_height)


def add_output(parser: argparse.ArgumentParser, meaning: str, default: str | None = None) -> None:
    """`-o DIR`, which is required unless it has a default, and `--overwrite`."""
    meaning += f" (default: {default})" if default else ""
    parser.add_argument("-o", "--output", type=Path, default=default, required=not default, metavar="DIR", help=meaning)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output in that folder")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="one seed, one output (default: 0)")


def add_params(parser: argparse.ArgumentParser, default: str) -> None:
    names = ", ".join(shipped_names())
    meaning = f"parameters: a file from `dslam fit`, or a shipped set: {names} (default: {default})"
    parser.add_argument("--params", metavar="FILE", help=meaning)


def add_site(parser: argparse.ArgumentParser, meaning: str = "a site from `dslam map` to track in") -> None:
    """`--site` and `--plan`."""
    parser.add_argument("--site", type=Path, metavar="SITE", help=meaning)
    parser.add_argument("--plan", type=Path, metavar="PATH", help="a floor plan's file, or a folder that holds one")
    bearing = "clockwise, from north to the plan's +y (default: 0, unless the walks clearly say otherwise)"
    parser.add_argument("--plan-bearing", type=float, metavar="DEGREES", help=bearing)
    scale = "metres in a unit of the plan; starts, labels and results are in its units (default: likewise 1)"
    parser.add_argument("--plan-scale", type=float, metavar="METRES", help=scale)


def plan_of(args: argparse.Namespace) -> Any:
    """The path, or the plan as its flags say that it is drawn."""
    if args.plan_bearing is None and args.plan_scale is None:
        return args.plan
    if args.plan is None:
        raise InputError("--plan-bearing and --plan-scale need --plan; a site keeps its own")
    return dslam.load_plan(args.plan, bearing=args.plan_bearing, scale=args.plan_scale)


def add_window(parser: argparse.ArgumentParser) -> None:
    meaning = "seconds over which rte takes displacements (default: 60)"
    parser.add_argument("--window", type=float, default=60.0, metavar="S", help=meaning)


def add_animate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--animate", action="store_true", help="also write tracks.gif, an animation of the run")


def add_floor_height(parser: argparse.ArgumentParser) -> None:
    meaning = "metres from one floor to the next, for counting floors by barometer"
    parser.add_argument("--floor-height", type=float, metavar="M", help=meaning)


def add_fields(parser: argparse.ArgumentParser, title: str, record: Any) -> None:
    """A flag for each field of a dataclass, such as `Settings`."""
    group = parser.add_argument_group(title)
    for field in fields(record):
        flag = "--" + field.name.replace("_", "-")
        meaning = field.metadata.get("help", _SETTINGS_HELP.get(field.name))
        if isinstance(field.default, bool):
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=meaning)
            continue
        kind, choices = type(field.default), CHOICES.get(field.name)
        shown = None if choices else "N" if kind is int else "X"
        meaning = f"{meaning or ''} (default: {field.default})".replace("%", "%%")
        group.add_argument(flag, type=kind, choices=choices, metavar=shown, help=meaning)


def given_fields(args: argparse.Namespace, record: Any) -> dict[str, Any]:
    """The values of the flags of `add_fields` that were given."""
    return {field.name: value for field in fields(record) if (value := getattr(args, field.name)) is not None}


def add_settings(parser: argparse.ArgumentParser) -> None:
    add_fields(parser, "settings of the methods", Settings)


def settings_of(args: argparse.Namespace) -> Settings:
    return Settings(**given_fields(args, Settings))
