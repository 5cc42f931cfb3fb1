import io
import zipfile
from datetime import UTC, datetime

import pytest

import dslam
from dslam.files import limits
from tests.logs.samples import contents, write, xlsx

STEPS = [["user", "t", "length", "heading"], [7, 1, 0.7, 0], ["007", 1.5, 0.123456789012345, -1.5]]
STARTS = [["user", "t", "x", "y"], [7, 0, 2, 3]]
EXPECTED = {
    "starts": [("7", 0, 2, 3, None, None)],
    "steps": [("7", 1, 0.7, 0), ("007", 1.5, 0.123456789012345, -1.5)],
}


@pytest.mark.parametrize(
    "files",
    [
        {"walk.xlsx": xlsx({"Steps": STEPS, "starts": STARTS, "Sheet3": []})},
        {"steps.xlsx": xlsx({"Sheet1": [["My walk"], [], *STEPS]}), "starts.xlsx": xlsx({"starts": STARTS})},
        {"steps.xlsx": xlsx({"Tabelle1": STEPS}), "starts.csv": "user,t,x,y\n7,0,2,3\n"},
    ],
)
def test_our_tables_as_sheets_or_as_workbooks(tmp_path, files, caplog):
    assert contents(dslam.load(write(tmp_path, files))) == EXPECTED
    assert not caplog.text


@pytest.mark.parametrize("name", ["walk.xlsx", "steps.xlsx"])
def test_a_sheet_that_is_not_read_is_named(tmp_path, caplog, name):
    book = xlsx({"Notes": [["a", "b"], [1, 2]], "steps": STEPS})
    assert dslam.load(write(tmp_path, {name: book}) / name).steps.rows() == EXPECTED["steps"]
    assert caplog.text.count("Notes") == 1


@pytest.mark.parametrize("name", ["steps.xlsx", "all.xlsx"])
def test_a_workbook_gives_way_to_the_tables_that_were_saved_from_it(tmp_path, caplog, name):
    files = {name: xlsx({"steps": STEPS}), "steps.csv": "user,t,length,heading\na,1,0.7,0\n"}
    assert dslam.load(write(tmp_path, files)).steps["user"].to_list() == ["a"]
    assert name in caplog.text


def test_dates_and_a_map_of_any_name(tmp_path):
    moment = datetime(2024, 5, 31, 14, 0, 0, 250_000, UTC)
    files = {"steps.xlsx": [STEPS[0], ["a", moment, 0.7, 0]], "survey.xlsx": [["kind", "x", "y"], ["door", 1, 2]]}
    write(tmp_path, {name: xlsx({"Sheet1": rows}) for name, rows in files.items()})
    recording = dslam.load(*(tmp_path / name for name in files))
    assert (recording.steps["t"][0], recording.anchors.row(0)[:3]) == (moment.timestamp(), ("door", 1, 2))


def test_a_bad_cell_is_named_by_workbook_sheet_and_row(tmp_path):
    write(tmp_path, {"walk.xlsx": xlsx({"steps": [[], *STEPS, ["a", 3, "long", 0]]})})
    with pytest.raises(dslam.InputError, match=r"walk.xlsx/steps.csv, line 5: length is 'long'"):
        dslam.load(tmp_path)


def test_a_workbook_meets_the_limits_of_an_archive(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TOTAL_BYTES", 500)
    with pytest.raises(dslam.InputError, match="unpacked workbook is too large"):
        dslam.load(write(tmp_path, {"walk.xlsx": xlsx({"steps": STEPS})}))


def test_phyphox_with_its_clock_and_a_padded_column(tmp_path, caplog):
    sheets = {
        "Motion": [["Time (s)", *(f"Acceleration {a} (m/s^2)" for a in "xyz")], [0.25, 1, 2, 9.5], [0.5, *["NaN"] * 3]],
        "Light": [["Time (s)", "Illuminance (lx)"], [0.25, 300]],
        "Metadata Device": [["property", "value"], ["version", "1.1.16"]],
        "Metadata Time": [["event", "experiment time", "system time"], ["START", 0, 1_700_000_000.5]],
    }
    recording = dslam.load(write(tmp_path, {"walk.xlsx": xlsx(sheets)}) / "walk.xlsx")
    assert contents(recording) == {"accelerometer": [("walk", 1_700_000_000.75, 1, 2, 9.5)]}
    assert "Light" in caplog.text
    assert "Metadata" not in caplog.text


def test_phyphox_in_the_older_binary_format(unpacked):
    [path] = unpacked("inputs").rglob("walk.xls")
    assert dslam.load(path).accelerometer.row(1) == ("walk", 0.02, 0, 0, pytest.approx(12.2427463))


@pytest.mark.parametrize("cell", ["Z1048576", "XFD1048576", "XFD4"])
def test_a_stray_cell_is_named(tmp_path, cell):
    with zipfile.ZipFile(io.BytesIO(xlsx({"steps": [["user", "t", "length", "heading"], ["a", 1, 0.7, 0]]}))) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    stray = f'<row r="{cell.lstrip("XFDZ")}"><c r="{cell}" t="inlineStr"><is><t> </t></is></c></row></sheetData>'
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        for name, text in parts.items():
            book.writestr(name, text.replace("</sheetData>", stray))
    with pytest.raises(dslam.InputError, match=f"far from all others, {cell}"):
        dslam.load(tmp_path / "book.xlsx")
