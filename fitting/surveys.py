"""Six public surveys of standing WiFi scans, as recordings."""

from pathlib import Path

import numpy as np
import polars as pl
from scipy.io import loadmat

import dslam

SETS = ("DSI1", "LIB1", "TUT1", "TUT3", "TUT6", "UJI1")
CREDIT = (
    "Surveys, their training parts: DSI1 (Moreira, Silva and Torres-Sospedra), LIB1 (Mendoza-Silva et al.), TUT1 "
    "(Shrestha, Talvitie and Lohan), TUT3 and TUT6 (Lohan et al.), UJIIndoorLoc (Torres-Sospedra et al.); CC BY 4.0."
)


def survey_table(data: Path, name: str, part: str) -> pl.DataFrame:
    """The part `training` or `test`, a row a scan, with 100 for not heard."""
    database = loadmat(data / f"radio/fingerprints/{name}.mat", squeeze_me=True, struct_as_record=False)["database"]
    levels, (x, y, z, floor, _) = getattr(database, f"{part}Macs"), getattr(database, f"{part}Labels").T.astype(float)
    table = pl.DataFrame(levels.astype(int), [f"WAP{i + 1:03}" for i in range(levels.shape[1])], orient="row")
    return table.with_columns(x=x, y=y, height=z + 1e3, floor=np.round(floor).astype(int))


def loaded(table: pl.DataFrame, folder: Path) -> dslam.Recording:
    """As a user's file would be read."""
    table.write_csv(path := folder / "survey.csv")
    return dslam.load(path)
