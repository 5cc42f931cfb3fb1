import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from matplotlib import font_manager
from matplotlib.collections import EllipseCollection
from PIL import Image

import dslam
from dslam.plots import canvas
from dslam.plots.animation import _frame_times, draw_animation
from dslam.plots.errors import draw_errors
from dslam.plots.floors import coloured_tracks, draw_ellipses, floor_panels
from dslam.plots.page import write_page
from dslam.plots.tracks import draw_tracks, tracks_figure
from dslam.recording import FloorPlan
from dslam.schema import ENCOUNTERS, MAP, TRACKS

ROUND = {"var_x": 1.0, "var_y": 1.0, "cov_xy": 0.0, "floor": 0}


@pytest.fixture(scope="module")
def result():
    """A result that is the truth, moved by a metre."""
    recording = dslam.simulate(users=3, area=300, walk_length=40, anchors=6, join_window=5)
    return dslam.Result(
        tracks=TRACKS.conform(recording.truth.with_columns(pl.col("x") + 1, **ROUND)),
        anchors=MAP.conform(recording.true_anchors.with_columns(id=pl.lit("a"), sightings=1, **ROUND)),
        encounters=ENCOUNTERS.conform(recording.bluetooth.with_columns(source=pl.lit("bluetooth"))),
        recording=recording,
    )


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def test_the_picture_shows_all_that_the_result_holds(result):
    figure = tracks_figure(result)
    expected = {"u000", "u001", "u002", "start", "95% ellipse", "truth", "encounter", "true anchor"}
    assert set(legend(figure)) == expected | set(result.anchors["kind"])
    (axes,) = figure.axes
    assert all(axes.viewLim.contains(x, y) for x, y in result.tracks.select("x", "y").iter_rows())
    assert axes.bbox.width / axes.viewLim.width == pytest.approx(axes.bbox.height / axes.viewLim.height)


def test_each_floor_has_a_panel_with_its_own_tracks(result):
    upstairs = result.tracks.with_columns(floor=(pl.col("t") > 20).cast(pl.Int32) * (pl.col("user") == "u001") * 2)
    figure = tracks_figure(replace(result, tracks=upstairs))
    assert [axes.get_title() for axes in figure.axes] == ["floor 0", "floor 2"]
    assert [len(axes.collections[0].get_paths()) for axes in figure.axes] == [3, 1]


def test_an_ellipse_has_the_covariances_axes(result):
    row = coloured_tracks(result).head(1).with_columns(var_x=2.5, var_y=2.5, cov_xy=1.5)
    ellipse = draw_ellipses(floor_panels(row, [], None, side=3, legend=0, dpi=50)[1][0], row)
    assert isinstance(ellipse, EllipseCollection)
    shape = ellipse.get_widths()[0], ellipse.get_heights()[0], ellipse.get_angles()[0]
    assert shape == pytest.approx((4 * 5.991**0.5, 2 * 5.991**0.5, 45))


def test_the_plan_lies_under_the_tracks_with_north_up(result, caplog):
    png = io.BytesIO()
    Image.fromarray(np.repeat([[0], [255]], 50, 0).astype(np.uint8)).save(png, "PNG")  # black above white
    planned = result.recording.replace(floor_plan=FloorPlan(png.getvalue(), 30, 12))
    figure = tracks_figure(replace(result, tracks=result.tracks.head(1), recording=planned.without_labels()))
    figure.axes[0].set(xlim=(0, 30), ylim=(0, 12))
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, 0]
    north, south = (pixels[tuple(figure.axes[0].transData.transform((29, y)).astype(int)[::-1])] for y in (9, 3))
    assert north < 200 < south

    broken = tracks_figure(replace(result, recording=planned.replace(floor_plan=FloorPlan(b"no", 30, 12))))
    assert not broken.axes[0].images and "floor plan" in caplog.text


def test_sparse_labels_are_points(result):
    sparse = result.recording.replace(truth=result.recording.truth.gather_every(10))
    assert {"label", "error at a label"} <= set(legend(tracks_figure(replace(result, recording=sparse))))


@pytest.mark.filterwarnings("error")
def test_any_names_are_drawn_and_twice_alike(result, tmp_path):
    names = {"u000": r"$\frac{$", "u001": "_漢字", "u002": "start"}
    odd = replace(result, tracks=result.tracks.with_columns(pl.col("user").replace(names)))
    assert len(legend(tracks_figure(odd))) == 3 + 3 + result.anchors["kind"].n_unique()
    for name in "ab":
        draw_tracks(odd, tmp_path / f"{name}.png")
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


@pytest.mark.parametrize("rows", [0, 1])
def test_next_to_nothing_is_drawn_too(result, rows, tmp_path):
    bare = dslam.Result(tracks=result.tracks.head(rows), anchors=MAP.empty())
    draw_tracks(bare, tmp_path / "tracks.png")
    draw_animation(bare, tmp_path / "tracks.gif", frames=2)
    assert [Image.open(tmp_path / name).format for name in ("tracks.png", "tracks.gif")] == ["PNG", "GIF"]


@pytest.mark.filterwarnings("error")
def test_tracks_without_covariances_are_drawn_without_ellipses(result, tmp_path):
    unknown = dict.fromkeys(("var_x", "var_y", "cov_xy"), pl.lit(None, pl.Float64))
    bare = replace(result, tracks=result.tracks.with_columns(**unknown))
    figure = tracks_figure(bare)
    assert set(legend(tracks_figure(result))) - set(legend(figure)) == {"95% ellipse"}
    assert not any(len(c.get_offsets()) for c in figure.axes[0].collections if isinstance(c, EllipseCollection))
    draw_tracks(bare, tmp_path / "tracks.png")
    draw_animation(bare, tmp_path / "tracks.gif", frames=3)
    draw_errors({"own": dslam.score(bare, bare.recording)}, tmp_path)
    write_page(bare, tmp_path)
    assert len(list(tmp_path.iterdir())) == 5
    assert ",null,null,null," in (tmp_path / "tracks.html").read_text("utf-8")


def test_many_kinds_of_ones_own_share_an_entry(result):
    own = pl.concat([result.anchors.head(1).with_columns(kind=pl.lit(kind)) for kind in [*"abcdefghi", "door"]])
    assert legend(tracks_figure(replace(result, anchors=own)))[-2:] == ["door", "other anchors"]
    assert legend(tracks_figure(replace(result, anchors=own.tail(2))))[-2:] == ["door", "i"]


def test_the_error_charts_colour_their_curves_by_order(result, tmp_path):
    score = dslam.score(result, result.recording)
    draw_errors({"baseline": score, "own": score}, tmp_path)
    assert (np.asarray(Image.open(tmp_path / "error_cdf.png").convert("RGB")) == (0xE6, 0x9F, 0x00)).all(-1).sum() > 200


def test_the_error_charts_show_a_lone_curve_in_blue(result, tmp_path):
    draw_errors({"joint": dslam.score(result, result.recording)}, tmp_path)
    for name in "error_cdf.png", "error_over_time.png":
        pixels = np.asarray(Image.open(tmp_path / name).convert("RGB"))
        assert (pixels == (0x00, 0x72, 0xB2)).all(-1).sum() > 300


def test_the_animation_moves(result, tmp_path):
    draw_animation(result, tmp_path / "run.gif", frames=6)
    with Image.open(tmp_path / "run.gif") as gif:
        first = np.asarray(gif.convert("L"))
        gif.seek(5)
        assert gif.n_frames == 6 and (np.asarray(gif.convert("L")) != first)[60:].sum() > 1000


def test_frames_skip_the_times_when_nobody_is_about():
    times = _frame_times(np.array([1000.0, 0.0, 2.0]), np.array([1010.0, 10.0, 4.0]), 5)
    assert times.tolist() == [0, 5, 10, 1005, 1010]


def test_pyplot_is_left_alone():
    code = "import sys, dslam.plots.tracks, dslam.plots.errors, dslam.plots.animation; print(*sys.modules)"
    assert "matplotlib.pyplot" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


@pytest.mark.parametrize("installed", [True, False])
def test_a_name_gets_a_font_that_has_its_letters_or_a_warning(tmp_path, monkeypatch, caplog, installed):
    fonts = [f for f in font_manager.fontManager.ttflist if f.name in ("DejaVu Sans", "STIXGeneral" * installed)]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", fonts)
    canvas._font_for.cache_clear(), canvas._warn_of.cache_clear()
    text = (figure := canvas.new_figure(2, 1)).text(0.1, 0.5, "Zoë の")  # Matplotlib's own STIX has that letter
    canvas.save_figure(figure, tmp_path / "name.png")
    assert text.get_fontfamily() == ["DejaVu Sans", "STIXGeneral"][: 1 + installed]
    assert text.get_text() == ("Zoë の" if installed else "Zoë [306E]")
    assert ("font is missing: install Noto Sans CJK" in caplog.text) != installed
