import csv
import random
import unicodedata

import polars as pl
import pytest

import dslam
from dslam.files.tables import read_table, write_table
from dslam.schema import Table
from tests.logs.samples import write

ROWS = [("José", 1700000000.5, 0.75, -1.5), ("007", 1700000001.25, 0.5, 3.0), ("NA", 1700000002.0, 0.625, 0.25)]
STEPS = "user,t,length,heading\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def each_line(change):
    return "".join(change(line) + "\n" for line in STEPS.splitlines())


def dated(*dates):
    text = STEPS
    for row, date in zip(ROWS, dates, strict=True):
        text = text.replace(str(row[1]), date)
    return text


def walk(headings, t=lambda i: i / 2):
    return "user,t,length,heading\n" + "".join(f"a,{t(i)},0.7,{h}\n" for i, h in enumerate(headings))


SAVED = {
    "plain": STEPS,
    "BOM": STEPS.encode("utf-8-sig"),
    "UTF-16 with tabs": STEPS.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": STEPS.encode("utf-16-be"),
    "UTF-16 without a mark, as Windows has it": STEPS.encode("utf-16-le"),
    "UTF-32": STEPS.encode("utf-32"),
    "Windows-1252": STEPS.encode("cp1252"),
    "a stray byte in UTF-8": b"Caf\xe9\n" + STEPS.encode(),
    "accents apart": unicodedata.normalize("NFD", STEPS),
    "CRLF": STEPS.replace("\n", "\r\n"),
    "CR": STEPS.replace("\n", "\r"),
    "no last line end": STEPS.rstrip(),
    "decimal commas": STEPS.replace(",", ";").replace(".", ","),
    "Excel's sep line": "sep=;\n" + STEPS.replace(",", ";"),
    "grouped digits": STEPS.replace(",", ";").replace(".", ",").replace("1700000", "1.700.000."),
    "letter case and units": STEPS.replace("user,t,length,heading", "User,T [s],LENGTH (m),Heading"),
    "column order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "extra columns": each_line(lambda line: f'x,{line},"a, b",'),
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces": STEPS.replace(",", " , "),
    "blank rows": STEPS.replace("\n", "\n\n,,,\n"),
    "title": "Walk of 14 November, hall B\n\n" + STEPS,
    "comment": STEPS + "# the end\n",
    "twice in one file": STEPS + STEPS,
    "ISO dates": dated("2023-11-14T22:13:20.5Z", "2023-11-14T23:13:21.25+01:00", "2023-11-14 22:13:22 UTC"),
    "ISO dates without a zone": dated("2023-11-14 22:13:20.5", "2023-11-14 22:13:21.25", "2023-11-14 22:13:22"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_tables_as_people_save_them(tmp_path, content):
    assert dslam.load(write(tmp_path, {"Steps.CSV": content})).steps.rows() == ROWS


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("steps", STEPS.replace("0.5,3", "abc,3"), 3, "length is 'abc'"),
        ("steps", "Title\n\n" + STEPS.replace("0.5,3", "nan,3"), 5, "not a finite number"),
        ("steps", STEPS.replace("0.5,3", ",3"), 3, "length is empty"),
        ("steps", STEPS.replace("0.5,3", "-0.7,3"), 3, "outside what is possible"),
        ("steps", STEPS.replace("0.5,3", "70,3"), 3, "centimetres"),
        ("steps", STEPS.replace("0.5,3", "0,5,3"), 3, "5 cells where the header has 4"),
        ("steps", STEPS.replace("007", '"007'), 3, "never closed"),
        ("steps", STEPS.replace("007", "x" * 300), 3, "longer than the limit"),
        ("steps", STEPS.replace("heading", "angle"), 1, "lacks heading"),
        ("steps", STEPS.replace("heading", "heading,T"), 1, "two columns named t"),
        ("steps", STEPS.replace("1700000001.25", "1700000001250"), 3, "milliseconds mixed with seconds"),
        ("steps", walk([0] * 20, lambda i: 500 * i), 2, "milliseconds"),
        ("steps", walk([1.5, 88.2, 91.7, 179.3]), 3, "degrees"),
        ("steps", walk([88.2, 91.7] * 10), 2, "degrees"),
        ("steps", dated("2023-11-14T22:13:20Z", "2023-11-14T22:13:21", "2023-11-14T22:13:22Z"), 3, "time zone"),
        ("steps", dated(*["01/02/2024 10:00"] * 3), 2, "ISO date"),
        ("steps", b"\0\1\2" * 9 + b"abc", None, "no text table"),
        ("starts", 'user,t,x,y\na,0,"1,234",5\n', 2, "decimals or thousands"),
        ("starts", "user,t,x,y\na,0,1,2\na,5,1,2\n", 3, "another start"),
        ("anchors", "kind,x,y\ndoor,1,2\ndoor,3,4\nTotal,4,6\n", 4, "totals"),
        ("anchors", "kind,x,y,floor\ndoor,1,2,1.5\n", 2, "whole number"),
        ("wifi", "user,t,ap,rssi\na,0,x,100\n", 2, "dBm"),
        ("barometer", "user,t,pressure\na,0,101.3\n", 2, "kPa"),
        ("accelerometer", "user,t,x,y,z\n" + "".join(f"a,{i / 50},0,0,1\n" for i in range(20)), 2, "looks like g"),
    ],
)
def test_bad_tables_name_file_line_and_cause(tmp_path, name, content, line, cause):
    with pytest.raises(dslam.InputError, match=cause) as raised:
        dslam.load(write(tmp_path, {f"{name}.csv": content}))
    assert (raised.value.file.name, raised.value.line) == (f"{name}.csv", line)


def test_a_heading_may_drift_without_bound(tmp_path):
    assert dslam.load(write(tmp_path, {"steps.csv": walk([0.31 * i for i in range(900)])})).steps.height == 900


def test_tables_on_different_clocks(tmp_path):
    write(tmp_path, {"steps.csv": STEPS, "sightings.csv": "user,t,kind\n007,1.5,door\n"})
    with pytest.raises(dslam.InputError, match=r"sightings\.csv.*one clock"):
        dslam.load(tmp_path)


def test_rows_that_measure_nothing_are_counted(tmp_path):
    recording = dslam.load(write(tmp_path, {"bluetooth.csv": "user,t,peer,rssi\na,0,b,127\na,1,b,-70\na,1,b,-70\n"}))
    assert recording.bluetooth.rows() == [("a", 1, "b", -70)]
    assert list(recording.skipped.values()) == [1, 1]


def test_any_id_reads_back_and_none_is_a_formula(tmp_path):
    generator = random.Random(0)
    ordinary = ["007", "NA", "null", "-1", "1e5", "a-b", "#1", "user", "O'Neil", "漢字", "a,b", 'a"b']
    formulas = ["=cmd", "'=cmd", "+A1", "-1+2", "@SUM(A1)", "a;=1", "a\t=1", "a\n=1"]
    drawn = ["".join(generator.choices("=+-@'\",;#1a", k=generator.randint(1, 4))) for _ in range(300)]
    for ids in ordinary, ordinary + formulas + drawn:
        table = pl.DataFrame({"user": ids, "t": [generator.uniform(0, 2e9) for _ in ids]})
        write_table(table, path := tmp_path / "t.csv")
        assert read_table(path, Table(("user", "t"))).rows() == table.rows()
        with path.open(newline="", encoding="utf-8") as file:
            cells = [row["user"] for row in csv.DictReader(file)]
        assert cells[: len(ordinary)] == ordinary  # other programs see these as they are
        assert all(cell[1:].isdigit() and cell[0] in "+-" for cell in cells if cell[0] in "=+-@")
