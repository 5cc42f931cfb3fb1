import pytest

from dslam import InputError
from dslam.files.atomic import RECORDING_MARKER, RESULT_MARKER, atomic_file, atomic_folder, check_output
from tests.logs.samples import write


def save(folder, files, marker=RESULT_MARKER, **options):
    with atomic_folder(folder, marker=marker, **options) as staged:
        write(staged, files)


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("earlier", [False, True])
def test_an_interrupted_folder_changes_nothing(tmp_path, earlier):
    if earlier:
        save(tmp_path / "out", {"a": "old"})
    before = files_in(tmp_path)
    with pytest.raises(KeyboardInterrupt), atomic_folder(tmp_path / "out", overwrite=True, marker=RESULT_MARKER) as new:
        write(new, {"a": "half"})
        raise KeyboardInterrupt
    assert files_in(tmp_path) == before
    assert (tmp_path / "out").exists() == earlier


def test_an_interrupted_file_changes_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_file(write(tmp_path, {"a": "old"}) / "a") as staged:
        staged.write_text("half")
        raise KeyboardInterrupt
    assert files_in(tmp_path) == {"a": "old"}


def test_overwriting_must_be_asked_for_and_spares_the_owners_files(tmp_path):
    save(tmp_path, {"tracks.csv": "old", "tum/a.tum": "old"})
    write(tmp_path, {"notes.csv": "mine"})
    with pytest.raises(InputError, match="--overwrite"):
        save(tmp_path, {"tracks.csv": "new"})
    assert files_in(tmp_path)["tracks.csv"] == "old"
    save(tmp_path, {"tracks.csv": "new"}, overwrite=True)
    assert files_in(tmp_path) | {RESULT_MARKER: ""} == {"tracks.csv": "new", "notes.csv": "mine", RESULT_MARKER: ""}


def test_a_result_that_lost_its_marker_can_be_overwritten(tmp_path):
    save(write(tmp_path, {"tracks.csv": "old", "anchors.csv": "old"}), {"anchors.csv": "new"}, overwrite=True)
    assert files_in(tmp_path)["anchors.csv"] == "new"


@pytest.mark.parametrize(
    ("present", "marker"),
    [
        ("steps.csv", RESULT_MARKER),
        ("anchors.csv", RESULT_MARKER),
        (RECORDING_MARKER, RESULT_MARKER),
        ("Steps.csv", RECORDING_MARKER),
        (RESULT_MARKER, RECORDING_MARKER),
    ],
)
def test_nothing_replaces_measurements_or_another_kind_of_output(tmp_path, present, marker):
    with pytest.raises(InputError, match="not even --overwrite"):
        save(write(tmp_path, {present: "mine"}), {present: "new"}, marker, overwrite=True)
    assert files_in(tmp_path) == {present: "mine"}


def test_a_marker_cannot_have_files_outside_removed(tmp_path):
    write(tmp_path, {"mine": "x", f"out/{RESULT_MARKER}": '{"written_by": "dslam", "files": ["../mine"]}'})
    save(tmp_path / "out", {"tracks.csv": "new"}, overwrite=True)
    assert (tmp_path / "mine").exists()


def test_a_bad_target_is_refused_before_the_work(tmp_path):
    write(tmp_path, {"file": "x"})
    with pytest.raises(InputError, match="is a file"):
        check_output(tmp_path / "file" / "out")
    with pytest.raises(InputError, match="holds the input"):
        check_output(tmp_path, overwrite=True, inputs=[tmp_path / "file"])
