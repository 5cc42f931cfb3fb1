"""The map as one web page that asks for nothing outside: live from a server, or with a result inside it."""

import base64
import hashlib
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import polars as pl

from dslam.result import Result


def page(scene: dict[str, Any] | None) -> str:
    """The page that shows `scene`; without one, that asks the server it came from."""
    html, style, *scripts = (
        (files(__name__) / name).read_text("utf-8") for name in ("map.html", "map.css", "drawing.js", "map.js")
    )
    script = "\n".join(scripts)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    data = json.dumps(scene, separators=(",", ":")).replace("<", "\\u003c")  # no id can close the element
    return Template(html).substitute(style=style, script=script, digest=digest, scene=data)


def write_page(result: Result, folder: Path) -> None:
    """tracks.html, with a slider for the time."""
    picture = result.recording and result.recording.floor_plan
    site = result.recording and result.recording.site
    scene = {
        "name": result.recording.name if result.recording else "",
        "columns": result.tracks.columns,
        "tracks": result.tracks.with_columns(pl.col(pl.Float64).round(3)).rows(),
        "anchors": result.anchors.select("kind", "x", "y", "floor").rows(),
        "encounters": result.encounters.select("user", "peer", pl.col("t").round()).unique(maintain_order=True).rows(),
        "plan": site and site.plan and site.plan.drawing(),
        "picture": picture and picture._asdict() | {"png": base64.b64encode(picture.png).decode()},
    }
    (folder / "tracks.html").write_bytes(page(scene).encode())
