"""Files other than a recording's tables, as people edit and save them."""

import json
from collections import Counter

import pytest

import dslam
from dslam.files.radio import read_radio_table
from dslam.logs.log import DAMAGED
from tests.logs.samples import write

SURVEY = "phone,x,y,WAP001,WAP002,WAP003,cafe,WAP004\nA,1,2,-50,100,-70,-80,100\nA,3,4,-55,-60,100,{},100\n"


def heard(folder, text):
    return dslam.load(write(folder, {"survey.csv": text}) / "survey.csv").wifi["t", "ap", "rssi"].rows()


@pytest.mark.parametrize("cell", ["", "100", "0", "127", "NaN", "n/a"])
def test_each_word_for_not_heard_keeps_its_access_point(tmp_path, cell):
    first = [(1, "wap001", -50), (1, "wap003", -70), (1, "cafe", -80)]
    assert heard(tmp_path, SURVEY.format(cell)) == [*first, (2, "wap001", -55), (2, "wap002", -60)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SURVEY.format("(81)"), r"line 3: cafe is '\(81\)'"),
        (SURVEY.format("#REF!"), "line 3: cafe is '#REF!'"),
        (SURVEY.format(-81).replace("-50", "50-").replace("-55", "55-"), "line 2: wap001 is '50-'"),
        (SURVEY.format(-81) + "Total,4,6,-105,40,30,-161,200\n", "line 4: is a row of totals"),
    ],
)
def test_a_cell_that_is_no_level_does_not_pass_for_silence(tmp_path, text, cause):
    with pytest.raises(dslam.InputError, match=f"survey.csv, {cause}"):
        heard(tmp_path, text)


def test_a_no_break_space_makes_no_second_device(tmp_path):
    write(tmp_path, {"a.csv": "device,rssi,distance\nPixel\xa04,-50,1\nPixel 4,-60,2\n"})
    assert read_radio_table(tmp_path / "a.csv", None, None, Counter())["device"].to_list() == ["Pixel 4"] * 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_parameters_as_an_editor_saves_them(tmp_path, encoding):
    content = {"format": "dslam-parameters", "format_version": 3, "provenance": {"data": "Café"}}
    text = json.dumps(content | {"parameters": {"bluetooth.noise": 6.5}}, ensure_ascii=False)
    assert dslam.Params.load(write(tmp_path, {"a.json": text.encode(encoding)}) / "a.json").bluetooth.noise == 6.5


def test_a_description_in_capitals_keeps_its_origin_and_a_quoted_flag_is_refused(tmp_path):
    description = '{"format_version": 1, "origin": {"lat": 49.5, "lon": 11.25}, "from_phones": true}'
    recording = dslam.load(write(tmp_path, {"RECORDING.JSON": description, "starts.csv": "user,t,x,y\na,0,1,2\n"}))
    assert (recording.origin, recording.from_phones, recording.skipped) == ((49.5, 11.25), True, {})
    with pytest.raises(dslam.InputError, match="from_phones must be true or false"):
        dslam.load(write(tmp_path, {"RECORDING.JSON": description.replace("true", '"true"')}))


def test_a_record_without_its_sensor_is_counted(tmp_path):
    sensors = [{"sensor": "Barometer"}, {"sensor": " Barometer "}, {"sensor": None}, {"sensor": ""}, {}]
    records = [
        sensor | {"time": f"{1_700_000_000 + i}000000000", "pressure": "950"} for i, sensor in enumerate(sensors)
    ]
    recording = dslam.load(write(tmp_path, {"walk.json": json.dumps(records)}))
    assert (recording.barometer.height, recording.skipped) == (2, {DAMAGED: 3})
