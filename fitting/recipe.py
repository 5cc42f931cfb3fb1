"""What the recipes for the parameter sets share."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from dslam.learning.provenance import sources
from dslam.learning.space import matching, values_of
from dslam.model.params import Params
from dslam.shipped import models_folder

FLOORS = ("site1/F1", "site1/F2", "site2/B1", "site2/F3", "site2/F5", "site2/F1")
"""The mall floors that may be fitted on. The last is the one that `fit` holds out."""


def arguments(name: str, description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds simulated/, malls/ and radio/")
    parser.add_argument("-o", "--output", type=Path, default=models_folder() / f"{name}.json")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("dslam").setLevel(logging.INFO)
    return parser.parse_args()


def taking(params: Params, values: dict[str, Any], how: str) -> Params:
    """With these values, and no provenance but its `sources`."""
    changed = params.replace(values)
    return replace(changed, provenance={"sources": sources(params, changed, how)})


def group(params: Params, *patterns: str) -> dict[str, Any]:
    names = matching(patterns)
    return {name: value for name, value in values_of(params).items() if name in names}


def save(params: Params, path: Path, **notes: str) -> None:
    replace(params, provenance=notes | params.provenance).save(path, overwrite=True)
    print(f"Wrote {path}. Held out:", params.provenance["held_out"])
