import numpy as np
import polars as pl
import pytest
from scipy import stats

import dslam
from dslam.cli import main

T = np.arange(0.0, 100, 10)
OFF = {"first": [1.0, 2, 3, 4], "second": [2.0, 2.5, 5, 4.5]}


def tracks(offsets, users="abcd"):
    pairs = zip(users, offsets, strict=False)
    return pl.concat(pl.DataFrame({"user": user, "t": T, "x": T, "y": float(off)}) for user, off in pairs)


LABELS = dslam.Recording(truth=tracks([0.0] * 4))


def test_differences_have_the_interval_of_a_paired_t_test():
    found = dslam.compare({name: tracks(off) for name, off in OFF.items()}, LABELS)
    assert found.table["mean"].to_list() == [2.5, 3.5]
    row = found.differences.row(by_predicate=pl.col("metric") == "mean", named=True)
    assert (row["method"], row["less"], row["mean"], row["users"]) == ("second", "first", 1, 4)
    assert (row["low"], row["high"]) == pytest.approx(
        stats.ttest_rel(OFF["second"], OFF["first"]).confidence_interval()
    )


def test_only_the_users_whom_both_have_are_paired(caplog):
    found = dslam.compare({"first": tracks(OFF["first"]), "second": tracks(OFF["second"][2:], "cd")}, LABELS)
    assert found.differences.row(0, named=True)["mean"] == 1.25 and found.table["tracked"].to_list() == [1, 0.5]
    assert "different users" in caplog.text


def test_scenes_are_the_samples_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, scene in enumerate(["hall", "mall"]):
        LABELS.save(scene)
        for name, off in OFF.items():
            (tmp_path / name).mkdir(exist_ok=True)
            own = tracks(np.multiply(off, 1 + number)).with_columns(var_x=4.0, var_y=4.0)
            own.write_csv(tmp_path / name / f"{scene}.csv")
    assert main(["compare", "first", "_50% a|b&$c$=second", "--labels", "hall", "mall", "-o", "out"]) == 0
    row = pl.read_csv("out/differences.csv").row(0, named=True)
    assert (row["mean"], row["scenes"], row["high"]) == (1.5, 2, pytest.approx(1.5 + 0.5 * stats.t.ppf(0.975, 1)))
    assert r"\_50\% a\textbar{}b\&\$c\$ & 72 & 100.0\% & 4.75" in (tmp_path / "out/table.tex").read_text()
    assert r"| \_50% a\|b\&\$c\$ | 72 |" in (tmp_path / "out/table.md").read_text()
    for name in "error_cdf", "error_over_time", "calibration":
        assert (tmp_path / f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"out/{name}.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(dslam.InputError, match="several scenes have a user 'a'"):
        dslam.compare({"one": "first/hall.csv"}, ["hall", "mall"])
