"""OpenStreetMap's XML, as the website, JOSM and Overpass write it."""

from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import shapely

from dslam.errors import InputError
from dslam.files.text import read_text
from dslam.plans.floor import Shape, leave_out
from dslam.plans.geojson import Feature, tagged_role, tagged_shapes


def read(path: Path) -> list[Shape]:
    """The nodes, ways and multipolygons that have indoor tags."""
    text = read_text(path).decode(errors="replace").lstrip()  # an editor that recodes it leaves the declaration
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"is not valid XML: {error}", path) from None
    by_id: dict[tuple[str, str | None], ElementTree.Element] = {}
    tags_of = defaultdict[tuple[str, str | None], dict](dict)
    for element in (e for e in root if e.get("action") != "delete" and e.get("visible") != "false"):
        key = element.tag, element.get("id")
        tags_of[key] |= {tag.get("k", ""): tag.get("v") for tag in element.findall("tag")}
        if key not in by_id or element.get("lat") or element.find("*[@ref]") is not None:  # Overpass lists some twice
            by_id[key] = element

    def geometry(element: ElementTree.Element) -> shapely.Geometry:
        if element.tag == "node":
            return shapely.Point(_place(element))
        if element.tag == "relation":
            ways = (member for member in element.findall("member") if member.get("type") == "way")
            whole = (way if len(way) else by_id["way", way.get("ref")] for way in ways)
            return shapely.MultiLineString(list(map(geometry, whole)))
        nodes = element.findall("nd")
        return shapely.LineString([_place(nd if nd.get("lat") else by_id["node", nd.get("ref")]) for nd in nodes])

    features = []
    for (kind, number), element in by_id.items():
        try:
            if tagged_role(tags := tags_of[kind, number], is_point=kind == "node"):
                features.append(Feature(f"{kind} {number}", geometry(element), tags))
        except KeyError as error:
            leave_out(f"{kind} {number}", f"needs {error}, which the file lacks")
        except (ValueError, shapely.errors.ShapelyError) as error:
            leave_out(f"{kind} {number}", f"has no valid geometry: {error}")
    return tagged_shapes(features)


def _place(node: ElementTree.Element) -> tuple[float, float]:
    lon, lat = float(node.attrib["lon"]), float(node.attrib["lat"])
    if not (abs(lon) <= 180 and abs(lat) <= 90):
        raise ValueError(f"there is no latitude {lat} with longitude {lon}")
    return lon, lat
