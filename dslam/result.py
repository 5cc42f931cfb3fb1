"""What a run produces."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import polars as pl

from dslam.recording import Recording
from dslam.schema import ENCOUNTERS

IS_PLACED = pl.col("var_x") + pl.col("var_y") < 2 * 20.0**2
"""Within 20 m on each axis. Somebody with no start begins with 100 m."""


def mark_unplaced(tracks: pl.DataFrame, *, framed: bool) -> pl.DataFrame:
    """If any row is unplaced, add the column `placed`: 0 until a user's place is first known, and 1 from then on.

    `framed` says whether the input has a frame at all. If not, the first user's track was merely begun at zero.
    """
    if framed and tracks.select(IS_PLACED.all()).item():
        return tracks
    marked = tracks.with_columns(placed=(IS_PLACED & framed).cast(pl.Int32).cum_max().over("user"))
    return marked if (marked["placed"] == 0).any() else tracks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Tracks and map, with the columns of `dslam.schema.TRACKS`, `MAP` and `ENCOUNTERS`."""

    tracks: pl.DataFrame
    anchors: pl.DataFrame
    encounters: pl.DataFrame = field(default_factory=ENCOUNTERS.empty)
    run: dict[str, Any] = field(default_factory=dict)
    """How it was made: `method`, `seed`, `settings`, `parameters`, and the counts `used` and `skipped`."""
    origin: tuple[float, float] | None = None
    """Latitude and longitude of x = y = 0, where the input was georeferenced."""
    recording: Recording | None = None
    """The input, for the truth and the floor plan in the picture."""

    @property
    def unplaced(self) -> list[str]:
        """The users whom nothing placed: their tracks have a shape, and no known position in the building."""
        if "placed" not in self.tracks.columns:
            return []
        return sorted(set(self.tracks.filter((pl.col("placed") == 0).all().over("user"))["user"]))

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False, exports: tuple[str, ...] = ()) -> None:
        """Write the result folder, whole or not at all. `exports` may name "tum", "geojson" and "html"."""
        from dslam.files.results import save_result  # files depend on this module, not the reverse

        save_result(self, folder, overwrite=overwrite, exports=exports)

    @staticmethod
    def load(folder: str | PathLike[str]) -> "Result":
        """Read a folder that `save` or `dslam track` wrote."""
        from dslam.files.results import load_result

        return load_result(folder)

    def __repr__(self) -> str:
        users = self.tracks["user"].n_unique()
        sizes = f"{users} users, {self.tracks.height} rows, {self.anchors.height} anchors"
        return f"Result({self.run.get('method')}: {sizes})"
