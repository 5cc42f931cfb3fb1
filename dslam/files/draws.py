"""A posterior's draws as the netCDF file that ArviZ reads."""

from collections.abc import Mapping
from os import PathLike

import numpy as np

from dslam.files.atomic import atomic_file


def save_draws(draws: Mapping[str, np.ndarray], diverging: np.ndarray, path: str | PathLike[str]) -> None:
    """Each array is [chains, draws, ...]."""
    import h5netcdf  # slow to import, and seldom needed

    with atomic_file(path) as staged, h5netcdf.File(staged, "w") as file:
        for name, arrays in {"posterior": draws, "sample_stats": {"diverging": diverging.astype("i1")}}.items():
            group = file.create_group(name)
            for key, array in arrays.items():
                axes = ("chain", "draw", *(f"{key}_dim_{i}" for i in range(array.ndim - 2)))
                for axis, size in zip(axes, array.shape, strict=True):
                    if axis not in group.dimensions:
                        group.dimensions[axis] = size
                        group.create_variable(axis, (axis,), data=np.arange(size))
                group.create_variable(key, axes, data=array)
        file["sample_stats/diverging"].attrs["dtype"] = "bool"
