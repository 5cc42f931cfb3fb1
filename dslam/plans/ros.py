"""Occupancy maps of ROS's map_server: a picture, and a YAML file with its scale and place."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
import shapely
import yaml
from PIL import Image

from dslam.errors import InputError
from dslam.files.text import read_text
from dslam.plans.floor import Shape

_DEFAULTS = {"origin": [0, 0, 0], "negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196, "mode": "trinary"}
_UNKNOWN_GREY = 205  # as the map savers write it, whatever thresholds they put beside it


def read(path: Path) -> list[Shape]:
    """Occupied pixels are obstacles, and unknown ones are off the floor. A key `floor` may be added."""
    text = read_text(path).decode(errors="replace")
    try:
        given = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        line = mark.line + 1 if (mark := getattr(error, "problem_mark", None)) else None
        raise InputError(f"is not valid YAML: {getattr(error, 'problem', error)}", path, line) from None
    if not (isinstance(given, dict) and given.keys() >= {"image", "resolution"}):
        raise InputError("is not a ROS map: it needs an `image`, and a `resolution` in metres a pixel", path)
    given = _DEFAULTS | given
    resolution = _numbers(given, "resolution", 1e-4, 10, path)
    negate = _numbers(given, "negate", 0, 1, path)
    free, occupied = (_numbers(given, name, 0, 1, path) for name in ("free_thresh", "occupied_thresh"))
    x, y, yaw = _numbers(given, "origin", -1e8, 1e8, path, (3,))
    floors = (int(_numbers(given, "floor", -999, 999, path)),) if "floor" in given else None
    if (mode := str(given["mode"]).lower()) not in ("trinary", "scale", "raw"):
        raise InputError(f"its mode must be trinary, scale or raw, not {given['mode']!r}", path)

    grey, opaque = _pixels(path.parent / str(given["image"]))
    occupancy = grey / 100 if mode == "raw" else grey / 255 if negate else (255 - grey) / 255
    is_occupied = occupancy >= occupied
    known = opaque & (occupancy <= 1)
    if mode == "trinary":  # in the other modes, what lies between the thresholds is known, and can be walked on
        known &= ((occupancy <= free) | is_occupied) & (grey != _UNKNOWN_GREY)
    if not (known & ~is_occupied).any():
        raise InputError("its image has no free pixel: check `negate` and `free_thresh`", path)
    turn = resolution * np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
    traced = _traced(known), _traced(known & is_occupied)
    outline, obstacles = shapely.transform(traced, lambda pixel: pixel @ turn + (x, y))
    return [Shape("outline", outline, floors), Shape("obstacle", obstacles, floors)]


def _numbers(given: dict[str, Any], key: str, low: float, high: float, path: Path, shape: tuple[int, ...] = ()) -> Any:
    with suppress(OverflowError, TypeError, ValueError):
        value = np.asarray(given[key], float)
        if value.shape == shape and ((low <= value) & (value <= high)).all():
            return value
    wanted = "[x, y, yaw]" if shape else f"a number from {low:g} to {high:g}"
    raise InputError(f"its {key} must be {wanted}, not {given[key]!r}", path)


def _pixels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the colours and whether each pixel is opaque, with the bottom row first."""
    try:
        with Image.open(path) as image:
            narrow = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8)) if image.mode[0] == "I" else image
            pixels = np.asarray(narrow.convert("RGBA"))[::-1]
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot be read as the map's image: {error}", path) from None
    return pixels[..., :3].mean(-1, dtype=np.float32), pixels[..., 3] == 255


def _traced(mask: np.ndarray) -> shapely.Geometry:
    """The polygons round the set pixels, in pixels. A level below a half joins those that touch at a corner."""
    contours = contourpy.contour_generator(z=np.pad(mask, 1).astype(float), fill_type="OuterOffset").filled(0.49, 2)
    rings = (np.split(points - 0.5, offsets[1:-1]) for points, offsets in zip(*contours, strict=True))
    return shapely.MultiPolygon([shapely.Polygon(shell, holes).simplify(0.4) for shell, *holes in rings])
