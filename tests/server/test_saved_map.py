"""The map that `--export html` writes."""

import polars as pl
import pytest

import dslam
from dslam.plots.page import write_page
from tests.server.browsing import HOSTILE, box, dots, floors, in_view, once_in_each_browser, pick, shown_floor
from tests.server.serving import eventually, walk

EARLY, LATE = (f"IPIN2023_T3_TrainingTrial{trial}_repetition01" for trial in (51, 53))
DAY = 93_600


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Both walkers are on floor -1 for most of the time, and not at their ends. The later walks a day later."""
    parts = [(walk(EARLY, 0, 40), 0), (walk(HOSTILE, 0, 4, -9.0), 0), (walk(LATE, 0, 40, 40.0), DAY)]
    tables = {
        name: pl.concat(pl.DataFrame(rows[name]).with_columns(pl.col("t") + since) for rows, since in parts)
        for name in ("starts", "steps")
    }
    changes = {"user": [EARLY] * 2 + [LATE] * 2, "t": [3, 37, DAY + 3, DAY + 37], "change": [-1, 1] * 2}
    recording = dslam.Recording(**tables, floor_changes=changes, name="long" * 60)
    write_page(dslam.track(recording, "phones", "dead-reckoning"), folder := tmp_path_factory.mktemp("saved"))
    return (folder / "tracks.html").as_uri()


def test_every_floor_that_was_walked_has_its_trails_and_a_click_on_one_picks(saved, page):
    page.goto(saved)
    assert floors(page) == ["Floor 0 · 3", "Floor -1 · 0"] and shown_floor(page) == "Floor -1 · 0"
    assert page.locator("#trails path").count() == 2 and page.inner_text("#clock") == "Day 2, 2:00:40"
    trail = box(page, "#trails path")
    page.mouse.click(trail["x"] + trail["width"] / 2, trail["y"] + 3)
    assert page.inner_text("li.chosen b") == EARLY and "Last step 26 h ago" in page.inner_text("li.chosen")
    assert shown_floor(page) == "Floor 0 · 3"
    page.keyboard.press("Escape"), page.click("#in")
    labels = page.locator(".person text").all_text_contents()
    assert len(labels) == len(set(labels)) >= 2 and max(map(len, labels)) < 16


@once_in_each_browser
def test_play_goes_through_the_picked_walk_and_follows_it(saved, page):
    page.goto(saved)
    page.locator("#slider").fill("2")
    assert set(dots(page)) <= {EARLY, HOSTILE}
    page.fill("#search", "trial53")
    assert "Has not yet set off" in page.inner_text("li")
    pick(page, LATE), page.click("#in"), page.click("#in"), page.select_option("#speed", "10"), page.click("#play")
    seen = set()
    eventually(lambda: seen.add((shown_floor(page)[:8], in_view(page, LATE))) or page.inner_text("#play") == "Play")
    assert seen == {("Floor 0 ", True), ("Floor -1", True)} and page.inner_text("#clock").startswith("Day 2, 2:00:")
    page.select_option("#speed", "0.5"), page.click("#play")
    eventually(lambda: "x 40." in page.inner_text("li.chosen"))


def test_zoom_drag_and_a_click_on_a_dot(saved, page):
    page.goto(saved)
    page.get_by_role("button", name="Floor 0").click()
    frame, before = box(page, "#frame"), dots(page)[EARLY][0]
    page.click("#in")
    assert dots(page)[EARLY][0] - frame["width"] / 2 == pytest.approx(1.5 * (before - frame["width"] / 2), abs=0.6)
    before = dots(page)[EARLY]
    page.mouse.move(150, 200), page.mouse.down(), page.mouse.move(180, 200), page.mouse.up()
    assert dots(page)[EARLY] == pytest.approx([before[0] + 30, before[1]], abs=0.1)
    page.mouse.click(frame["x"] + before[0] + 30, frame["y"] + before[1])
    assert "x 28.0 m" in page.inner_text("li.chosen")
