"""Time the reading of made-up plans with many rooms: `python -m experiments.benchmark_plans [ROOMS ...]`."""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import shapely

import dslam


def offices(rooms: int) -> str:
    """GeoJSON of a square floor: corridors with rooms of 4 m by 5 m on both sides, each with a door."""
    rows = round((rooms / 6.5) ** 0.5)
    columns = rooms // rows // 2
    shapes = [("corridor", shapely.box(0, 13 * row + 5, 4 * columns, 13 * row + 8)) for row in range(rows)]
    for x, y in ((4 * column, 13 * row) for row in range(rows) for column in range(columns)):
        shapes += [("room", shapely.box(x, y + up, x + 4, y + up + 5)) for up in (0, 8)]
        shapes += [("door", shapely.Point(x + 2, y + up)) for up in (5, 8)]
    features = [{"geometry": shape.__geo_interface__, "properties": {"kind": kind}} for kind, shape in shapes]
    return json.dumps({"type": "FeatureCollection", "features": features})


if __name__ == "__main__":
    for rooms in map(int, sys.argv[1:] or (1000, 10_000)):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "plan.geojson")).write_text(offices(rooms))
            began = time.perf_counter()
            dslam.load_plan(path).grid()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{rooms:,} rooms: {time.perf_counter() - began:.1f} s with the raster, {peak:.2f} GB")
