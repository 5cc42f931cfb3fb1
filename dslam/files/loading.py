"""First version."""

from collections import Counter
from pathlib import Path

import polars as pl

from dslam.errors import InputError
from dslam.files.atomic import PathLike
from dslam.files.text import read_head
from dslam.geo import to_geographic, to_local
from dslam.logs import FORMATS, competition
from dslam.recording import Recording
from dslam.schema import TABLES


def load(path: PathLike, *more_paths: PathLike) -> Recording:
    """Read recording folders and phone logs into one recording."""
    parts, plan = [], None
    for given in map(Path, (path, *more_paths)):
        for file in sorted(given.rglob("*")) if given.is_dir() else [given]:
            if file.name == competition.PLAN_INFO:
                plan = competition.read_floor_plan(file.parent)
            elif file.suffix == ".csv" and file.stem in TABLES:
                table = pl.read_csv(file, schema_overrides=TABLES[file.stem].dtypes)
                parts.append(Recording().replace(**{file.stem: table}))
            elif file.is_file():
                head = read_head(file)
                parts += [f.read(file).recording(file.stem, file) for f in FORMATS.values() if f.recognises(file, head)]
    if not parts:
        raise InputError("holds no recording and no phone log", path)
    placed = [part for part in parts if part.origin]
    origin = min(placed, key=lambda part: part.starts["t"][0]).origin if placed else None
    for i, part in enumerate(parts):
        if part.origin and origin:
            x, y = to_local(*to_geographic(part.truth["x"], part.truth["y"], part.origin), origin)
            truth = part.truth.with_columns(x=x, y=y)
            parts[i] = part.replace(truth=truth, starts=truth.head(1))
    skipped = sum((Counter(part.skipped) for part in parts), Counter[str]())
    tables = {name: pl.concat([getattr(part, name) for part in parts]) for name in TABLES}
    return Recording(name=Path(path).name, origin=origin, floor_plan=plan, skipped=dict(skipped)).replace(**tables)
