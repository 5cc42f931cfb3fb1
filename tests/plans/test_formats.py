"""One building in every format: a hall along the south, an office with a door at x = 5, and a shop with none."""

import json
import shutil

import numpy as np
import pytest
import shapely
from PIL import Image
from shapely import LineString, Point, box

from dslam import InputError
from dslam.geo import to_geographic
from dslam.plans import Plan, load_plan

ORIGIN = (49.46, 11.08)
WHOLE, HALL, OFFICE, SHOP = box(0, 0, 20, 12), box(0, 0, 20, 4), box(0, 4, 10, 12), box(10, 4, 20, 12)
DOOR, COLUMN = LineString([(4.4, 4), (5.6, 4)]), box(15, 1, 16, 2)


def degrees(shape):
    return shapely.transform(shape, lambda xy: np.column_stack(to_geographic(*xy.T, ORIGIN)[::-1]))


def write(path, *features):
    entries = [
        {
            "type": "Feature",
            "id": about.pop("id", None),
            "geometry": shapely.geometry.mapping(shape),
            "properties": about,
        }
        for shape, about in features
    ]
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"type": "FeatureCollection", "features": entries}))
    return path


def general(folder, to=lambda shape: shape):
    kinds = {WHOLE: None, OFFICE: "office", SHOP: None, DOOR: "Door", COLUMN: "column", Point(3, 3): "till"}
    return write(folder / "a.geojson", *((to(shape), {"kind": kind, "floor": 1}) for shape, kind in kinds.items()))


def imdf(folder):
    write(folder / "venue/level.geojson", (degrees(WHOLE), {"id": "L", "ordinal": 1}))
    units = {HALL: "walkway", OFFICE: "office", SHOP: "room", COLUMN: "column"}
    write(folder / "venue/unit.geojson", *((degrees(s), {"level_id": "L", "category": c}) for s, c in units.items()))
    write(folder / "venue/opening.geojson", (degrees(DOOR), {"level_id": "L", "category": "pedestrian"}))
    return shutil.make_archive(folder / "venue", "zip", folder, "venue")


def osm_export(folder):
    kinds = {HALL: "corridor", OFFICE.boundary: "room", SHOP: "room", COLUMN: "column"}
    features = [(degrees(shape), {"tags": {"indoor": kind, "level": "1"}}) for shape, kind in kinds.items()]
    road = degrees(LineString([(0, 2), (90, 2)])), {"highway": "footway"}
    return write(folder / "export.json", *features, road, (degrees(Point(5, 4)), {"door": "no", "level": "0-1"}))


def osm(folder):
    nodes, elements = {}, []

    def tags(**values):
        return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in values.items())

    def way(number, line, more="", **values):
        refs = "".join(f'<nd ref="{nodes.setdefault(xy, len(nodes))}"/>' for xy in degrees(line).coords)
        elements.append(f'<way id="{number}" {more}>{refs}{tags(**values)}</way>')

    for number, (shape, kind) in enumerate({HALL: "corridor", OFFICE: "room", COLUMN: "column"}.items()):
        way(number, shape.exterior, indoor=kind, level=1)
    way(7, LineString(SHOP.exterior.coords[:3]))
    way(8, LineString(SHOP.exterior.coords[2:]))
    way(9, LineString([(8, 0), (8, 4)]), 'action="delete"', indoor="wall", level=1)
    members = '<member type="way" ref="7" role="outer"/><member type="way" ref="8" role="outer"/>'
    elements.append(f'<relation id="1">{members}{tags(type="multipolygon", indoor="room", level=1)}</relation>')
    elements += [f'<node id="{number}" lon="{x}" lat="{y}"/>' for (x, y), number in nodes.items()]
    door = degrees(Point(5, 4))
    elements.append(f'<node id="99" lon="{door.x}" lat="{door.y}">{tags(door="yes", level=0, repeat_on=1)}</node>')
    (folder / "a.osm").write_text('<?xml version="1.0" encoding="UTF-8"?>\n<osm>\n' + "\n".join(elements) + "\n</osm>")
    return folder


def saved(folder):
    load_plan(general(folder, degrees)).save(folder / "site")
    return folder / "site"


@pytest.mark.parametrize("make", [general, lambda folder: general(folder, degrees), imdf, osm_export, osm, saved])
def test_every_format_gives_the_same_floor(tmp_path, make):
    plan = load_plan(make(tmp_path), ORIGIN)
    assert list(plan.floors) == [1]
    walls = shapely.union_all([OFFICE.boundary - DOOR, COLUMN.boundary])
    for part, right in zip(plan.floors[1], (WHOLE, COLUMN, SHOP, walls, DOOR), strict=True):
        assert part.within(right.buffer(0.02))
        assert right.within(part.buffer(0.02))
    assert json.loads(json.dumps(plan.drawing()))[0]["floor"] == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_editor_may_recode_osm_and_leave_its_declaration(tmp_path, encoding):
    path = osm(tmp_path) / "a.osm"
    clean = load_plan(path).drawing()
    path.write_bytes(path.read_text().replace("<osm>", '<osm generator="Café">').encode(encoding))
    assert load_plan(path).drawing() == clean


def test_a_broken_level_is_named_and_not_the_units_on_it(tmp_path):
    imdf(tmp_path)
    path = tmp_path / "venue/level.geojson"
    path.write_text(path.read_text().replace("[[[", "[[[null, ", 1))
    with pytest.raises(InputError, match="feature 1 has no valid GeoJSON geometry"):
        load_plan(path)


def test_degrees_follow_the_origin_of_the_recording(tmp_path):
    plan = load_plan(general(tmp_path, degrees))
    assert plan.origin == pytest.approx(ORIGIN, abs=1e-7)
    elsewhere = tuple(map(float, to_geographic(-30, 7, ORIGIN)))
    assert load_plan(plan, elsewhere).bounds == pytest.approx((30, -7, 50, 5), abs=0.01)
    assert load_plan(general(tmp_path), elsewhere).origin is None


def test_mall_floors_are_scaled_by_their_outline(tmp_path):
    for name in "B1", "F2":
        write(tmp_path / name / "geojson_map.json", (degrees(WHOLE), {}), (degrees(SHOP), {}))
        (tmp_path / name / "floor_info.json").write_text('{"map_info": {"width": 40, "height": 12}}')
    plan = load_plan(tmp_path)
    assert list(plan.floors) == [-1, 1]
    assert plan.floors[1].rooms.bounds == pytest.approx((20, 4, 40, 12), abs=0.01)
    assert list(load_plan(tmp_path / "B1/floor_info.json").floors) == [-1]


@pytest.mark.parametrize(
    ("greys", "more"),
    [((254, 0, 205), "free_thresh: 0.25"), ((0, 255, 128), "negate: true"), ((0, 100, 255), "mode: raw")],
)
def test_a_ros_map_is_turned_about_its_lower_left_corner(tmp_path, greys, more):
    pixels = np.full((40, 100), greys[0], np.uint8)
    pixels[:10, 20:30], pixels[:, 80:] = greys[1:]
    Image.fromarray(pixels).save(tmp_path / "map.pgm")
    (tmp_path / "map.yaml").write_text(f"image: map.pgm\nresolution: 1e-1\norigin: [5, 1, {np.pi / 2}]\n{more}\n")
    floor = load_plan(tmp_path).floors[None]
    assert floor.outline.bounds == pytest.approx((1, 1, 5, 9), abs=0.05)
    assert floor.obstacles.bounds == pytest.approx((1, 3, 2, 4), abs=0.05)
    assert floor.walls.length == pytest.approx(4, abs=0.2)


def feature(coordinates, **properties):
    geometry = {"type": "LineString", "coordinates": coordinates}
    return json.dumps({"type": "Feature", "geometry": geometry, "properties": properties})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geojson", "{\n,", "line 2: is not valid JSON"),
        ("a.geojson", "[]", "FeatureCollection"),
        ("a.geojson", feature([[0, 0]]), "feature 1 has no valid"),
        ("a.geojson", feature([[0, 0], [1, np.nan]]), "not a finite number"),
        ("a.geojson", feature([[0, 0], [9, 0]], floor="attic"), "feature 1 has the floor 'attic'"),
        ("a.geojson", feature([[0, 0], [9, 0]], kind="door"), "holds no room"),
        ("a.geojson", feature([[0, 0], [30_000, 0]]), "spans 30,000 m"),
        ("a.geojson", feature([[30.3, 120.1], [30.301, 120.1]]), "longitude comes first"),
        ("level.geojson", feature([[0, 0], [9, 0]]), "ordinal"),
        ("a.osm", "<osm>\n<way>", "not valid XML.*line 2"),
        ("a.osm", '<osm><way id="3"><nd ref="8"/><tag k="indoor" v="room"/></way></osm>', "way 3 needs .*8"),
        ("a.yaml", "image: a.png", "resolution"),
        ("a.yaml", "image: a.png\nresolution: 0,05", "resolution must be a number"),
        ("a.yaml", "image: a.png\nresolution: [", "line 2: is not valid YAML"),
        ("a.png", "", "ROS .yaml"),
        ("plan.json", '{"format": "dslam-plan", "format_version": 2}', "upgrade"),
        ("plan.json", '{"format": "dslam-plan", "format_version": 1, "floors": [{}]}', "not as dslam writes"),
    ],
)
def test_a_bad_plan_is_named_with_its_fault(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_plan(tmp_path / name)


def test_plans_that_name_no_floor_are_not_laid_over_each_other(tmp_path):
    for name in "ab":
        write(tmp_path / f"{name}.geojson", (WHOLE, {}))
    with pytest.raises(InputError, match="several plans"):
        load_plan(tmp_path)
    assert isinstance(load_plan(tmp_path / "a.geojson"), Plan)


def test_a_malls_second_file_is_found_in_any_case_or_named_with_its_fault(tmp_path):
    write(tmp_path / "geojson_map.JSON", (degrees(WHOLE), {}))
    with pytest.raises(InputError, match=r"floor_info\.json: cannot be read: No such file"):
        load_plan(tmp_path)
    (info := tmp_path / "FLOOR_INFO.JSON").write_text('{"map_info": {"width": Infinity, "height": 12}}')
    with pytest.raises(InputError, match="as numbers above 0"):
        load_plan(tmp_path)
    info.write_text('{"map_info": {"width": 20, "height": 12}}')
    assert load_plan(tmp_path).bounds == pytest.approx(WHOLE.bounds)
