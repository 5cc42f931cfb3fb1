import gzip
import io
import shutil
import tarfile
import zipfile

import pytest

import dslam
from dslam.files import limits
from tests.logs.samples import competition_walk, write

STEPS = "user,t,length,heading\na,1,0.7,0\n"


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, links=()):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, target in links:
            member = tarfile.TarInfo(name)
            member.type, member.linkname = tarfile.SYMTYPE, str(target)
            archive.addfile(member)
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content.encode()))
    return buffer.getvalue()


def load(folder, data):
    return dslam.load(write(folder, {"input": data}) / "input")


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "bztar", "xztar"])
def test_each_kind_of_archive(tmp_path, kind):
    archive = shutil.make_archive(tmp_path / "walk", kind, write(tmp_path / "x", {"inner/steps.csv": STEPS}))
    recording = dslam.load(archive)
    assert (recording.name, recording.steps.rows()) == ("walk", [("a", 1, 0.7, 0)])


def test_compressed_files_in_a_folder(tmp_path):
    files = {"b.txt.gz": competition_walk(), "anchors.csv.gz": "kind,x,y\ndoor,1,2\n"}
    recording = dslam.load(write(tmp_path, {name: gzip.compress(text.encode()) for name, text in files.items()}))
    assert (recording.starts["user"].to_list(), recording.anchors.height) == (["b"], 1)


def test_an_error_names_the_path_through_the_archive(tmp_path):
    with pytest.raises(dslam.InputError) as raised:
        load(tmp_path, zipped({"x/steps.csv": STEPS + "a,2,?,0\n"}))
    assert (raised.value.file, raised.value.line) == (tmp_path / "input/x/steps.csv", 3)


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("name", ["../out.csv", "a\\..\\..\\out.csv", "{}/out.csv", "C:/out.csv"])
def test_nothing_lands_outside(tmp_path, pack, name):
    with pytest.raises(dslam.InputError, match="unsafe"):
        load(tmp_path, pack({"steps.csv": STEPS, name.format(tmp_path): "x"}))
    assert not (tmp_path / "out.csv").exists()


def test_links_are_neither_made_nor_followed(tmp_path, caplog):
    outside = write(tmp_path / "outside", {"anchors.csv": "kind,x,y\ndoor,1,2\n"})
    links = [("anchors.csv", outside / "anchors.csv"), ("way", outside)]
    recording = load(tmp_path, tarred({"steps.csv": STEPS, "way/new": "x"}, links))
    assert list(recording.tables()) == ["steps"]
    assert not (outside / "new").exists()
    assert "left out 2 link" in caplog.text


@pytest.mark.parametrize("pack", [zipped, tarred, lambda files: gzip.compress(files["steps.csv"].encode())])
def test_an_archive_that_swells_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "ARCHIVE_GRACE_BYTES", 2**16)
    with pytest.raises(dslam.InputError, match="too large once unpacked"):
        load(tmp_path, pack({"steps.csv": "0" * 2**20}))


def test_nesting_has_a_limit(tmp_path):
    data = zipped({"steps.csv": STEPS})
    for _ in range(limits.ARCHIVE_DEPTH - 1):
        data = zipped({"inner.zip": data})
    assert load(tmp_path, data).steps.height == 1
    with pytest.raises(dslam.InputError, match="nested too deeply"):
        load(tmp_path, zipped({"inner.zip": data}))


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("lost", [5, 300])
def test_a_cut_off_archive_is_refused(tmp_path, pack, lost):
    with pytest.raises(dslam.InputError, match="damaged"):
        load(tmp_path, pack({"a.txt": competition_walk()})[:-lost])


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("name", ["logs\\José.txt", "./logs/a..b.txt"])
def test_odd_but_harmless_names_are_unpacked(tmp_path, pack, name):
    recording = load(tmp_path, pack({name: competition_walk()}))
    assert recording.starts["user"].to_list() == [name.replace("\\", "/").rpartition("/")[2].removesuffix(".txt")]
