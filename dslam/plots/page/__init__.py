"""The map as one web page that asks for nothing outside: live from a server, or with a result inside it."""

import base64
import hashlib
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

import polars as pl

from dslam.result import Result


def page(scene: dict[str, Any] | None) -> str:
    """The page that shows `scene`; without one, that asks the server it came from."""
    texts = {path.name: path.read_text("utf-8") for path in files(__name__).iterdir() if path.is_file()}
    # A module in a data URL cannot import by a relative path, so an import map has each under its bare name.
    scripts = {name: text.replace('from "./', 'from "') for name, text in sorted(texts.items()) if name.endswith(".js")}
    modules = json.dumps({"imports": {name: f"data:text/javascript,{quote(text)}" for name, text in scripts.items()}})
    data = json.dumps(scene, separators=(",", ":")).replace("<", "\\u003c")  # no id can close the element
    nonce = hashlib.sha256((modules + data).encode()).hexdigest()[:32]  # which no text in the scene can hold
    return Template(texts["map.html"]).substitute(style=texts["map.css"], modules=modules, nonce=nonce, scene=data)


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
