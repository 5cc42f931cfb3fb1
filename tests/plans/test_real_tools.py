"""Plans as real tools and mappers leave them."""

import json

import numpy as np
import pytest
import shapely
from PIL import Image
from shapely import LineString, Point, box

import dslam
from dslam import InputError
from dslam.geo import to_geographic
from dslam.plans import load_plan, raster
from dslam.plans.floor import assemble
from tests.plans.test_formats import HALL, OFFICE, ORIGIN, SHOP, WHOLE, degrees, write


def node(number, x, y, **tags):
    lat, lon = to_geographic(x, y, ORIGIN)
    return f'<node id="{number}" lat="{lat:.9f}" lon="{lon:.9f}">{tagged(tags)}</node>'


def tagged(tags):
    return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())


def way(number, nodes, **tags):
    return f'<way id="{number}">' + "".join(f'<nd ref="{ref}"/>' for ref in nodes) + f"{tagged(tags)}</way>"


CORNERS = [node(i, *at) for i, at in enumerate([(0, 0), (20, 0), (20, 4), (0, 4), (0, 12), (20, 12)])]


def osm(folder, *elements):
    (folder / "plan.osm").write_text(f"<osm>{''.join([*CORNERS, *elements])}</osm>")
    return load_plan(folder / "plan.osm", ORIGIN)


def doors(floor):
    return sorted(round(door.centroid.x) for door in shapely.get_parts(shapely.line_merge(floor.doors)))


def test_a_door_keeps_its_tags_when_listed_again_and_takes_the_level_of_its_room(tmp_path):
    halls = way(10, [0, 1, 2, 3, 0], indoor="corridor", level="0,1")
    rooms = [way(20 + level, [3, 6 + level, 2, 5, 4, 3], indoor="room", level=f"{level};") for level in (0, 1)]
    plan = osm(tmp_path, node(6, 5, 4, door="yes"), node(7, 15, 4, door="yes"), halls, *rooms, node(6, 5, 4))
    assert {number: doors(floor) for number, floor in plan.floors.items()} == {0: [5], 1: [15]}


def test_what_is_cut_off_or_on_no_floor_is_left_out_by_name(tmp_path, caplog):
    cut = f'<relation id="9"><member type="way" ref="777"/>{tagged({"indoor": "room"})}</relation>'
    odd = [way(11 + i, [3, 2, 5, 4, 3], indoor="room", level=level) for i, level in enumerate(["roof", "0,5", "1-2.5"])]
    plan = osm(tmp_path, way(10, [0, 1, 2, 3, 0], indoor="corridor"), cut, *odd)
    assert list(plan.floors) == [0, 1, 2] and plan.floor(0).outline.area == pytest.approx(80, rel=0.01)
    assert all(name in caplog.text for name in ("relation 9", "way 11", "way 12")) and "way 13" not in caplog.text


@pytest.mark.parametrize("outline", [[], [way(12, [3, 2, 5, 4, 3], indoor="level")]])
@pytest.mark.parametrize(
    "hall",
    [
        way(10, [0, 1, 2, 3, 0], indoor="corridor"),
        way(10, [8, 9], indoor="corridor"),
        way(10, [8, 9], highway="corridor"),
        way(10, [8, 9], highway="footway", indoor="yes"),
    ],
)
def test_a_corridor_is_floor_as_an_area_or_a_line_also_beyond_the_levels_outline(tmp_path, hall, outline):
    floor = osm(tmp_path, node(8, 0, 2), node(9, 20, 2), hall, way(11, [3, 2, 5, 4, 3], indoor="room"), *outline).floor(
        0
    )
    assert floor.outline.contains(LineString([(1, 1), (19, 3), (19, 11)])) and not floor.outline.contains(Point(10, -3))


def test_a_door_under_an_obstacle_can_be_passed(tmp_path):
    shapes = {HALL: "corridor", OFFICE: "room", Point(5, 4): "door", box(4, 3, 6, 5): "column"}
    floor = load_plan(
        write(tmp_path / "a.geojson", *((shape, {"kind": kind}) for shape, kind in shapes.items()))
    ).floor(0)
    assert not LineString([(5, 1), (5, 8)]).intersects(shapely.union(floor.obstacles, floor.walls))


@pytest.mark.parametrize("far", [0.05, 12.0])
def test_a_stray_unit_is_left_out_and_one_file_of_a_venue_brings_the_rest(tmp_path, caplog, far):
    write(tmp_path / "level.geojson", *((degrees(WHOLE), {"id": name, "ordinal": i}) for i, name in enumerate("AB")))
    stray = shapely.transform(degrees(SHOP), lambda xy: xy + far)
    units = [(degrees(OFFICE), "A"), (degrees(SHOP), "B"), (stray, "A"), (degrees(SHOP), "gone")]
    path = write(tmp_path / "unit.geojson", *((shape, {"level_id": level}) for shape, level in units))
    plan = load_plan(path, ORIGIN)
    assert plan.bounds == pytest.approx((0, 0, 20, 12), abs=0.01)
    assert [round(floor.rooms.centroid.x) for floor in plan.floors.values()] == [5, 15]
    assert "feature 3 of unit.geojson lies far" in caplog.text and "feature 4 of unit.geojson" in caplog.text
    (tmp_path / "level.geojson").unlink()
    with pytest.raises(InputError, match="whole folder"):
        load_plan(path)


@pytest.mark.parametrize("shape", [WHOLE, shapely.MultiPolygon([WHOLE]), shapely.GeometryCollection([WHOLE, OFFICE])])
def test_a_bare_geometry_is_a_floor(tmp_path, shape):
    (tmp_path / "a.geojson").write_text(json.dumps(shape.__geo_interface__))
    assert load_plan(tmp_path / "a.geojson").floor(0).outline.area == pytest.approx(240)


@pytest.mark.parametrize(("mode", "area"), [("trinary", 8), ("Scale", 12)])
def test_ros_thresholds_are_inclusive_and_greys_are_floor_under_scale(tmp_path, mode, area):
    Image.fromarray(np.tile(np.array([255, 0, 128], np.uint8).repeat(20), (20, 1))).save(tmp_path / "map.png")
    (tmp_path / "map.yaml").write_text(
        f"image: map.png\nresolution: 0.1\nfree_thresh: 0\noccupied_thresh: 1\nmode: {mode}"
    )
    floor = load_plan(tmp_path / "map.yaml").floor(0)
    assert (floor.outline.area, floor.obstacles.area) == pytest.approx((area, 4), rel=0.07)


@pytest.mark.parametrize("cell", [0.2, 0.4, 0.8, 1.6])
def test_coarse_cells_leave_a_door_open_and_its_wall_shut(cell, monkeypatch):
    monkeypatch.setattr(raster, "_MOST_CELLS", 1.5 * ((40 + 2 * raster._REACH) / cell) ** 2)
    for x in 20 + cell * np.arange(4) / 4:
        floor = assemble([("wall", shapely.LineString([(0, 20.1), (40, 20.1)])), ("door", shapely.Point(x, 20.1))])
        grid = raster.rasterise({None: floor}, (0, 0, 40, 40))
        start = np.array([[x, 19.8], [x + 8, 19.8]])
        through, beside = dslam.Params().plan.log_likelihood(
            (grid, np.zeros(2, int)), (start, start + np.array([0, 0.6]))
        )
        assert grid.cell == pytest.approx(cell)
        assert through > -1 > -7 > beside
