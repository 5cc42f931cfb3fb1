"""The live map: against a real server, and against news that the test makes up."""

import itertools
import json
import time

import pytest

import dslam
from dslam.plots.page import page as html
from dslam.server.tracks import COLUMNS
from tests.server.browsing import HOSTILE, box, dots, floors, in_view, once_in_each_browser, pick, shown_floor
from tests.server.serving import READ, eventually, walk

numbers = itertools.count()


def at(user, x=0.0, y=0.0, t=1000.0, floor=0, placed=1):
    return dict(zip(COLUMNS, (user, t, x, y, 1, 1, 0, floor, placed), strict=True))


class Made:
    """Answers the page's requests in the browser. `state` is up, down, hung or refusing."""

    def __init__(self, page, *positions, **news):
        self.page, self.state, self.tracks = page, "up", []
        self.news = {"positions": list(positions), "notes": {}, "owner": None, "anchors": [], "encounters": []}
        self.news |= {"clock": 1000, "starting": False, "silence": 0, "plan": None} | news
        page.route("**/*", self.answer)
        page.goto("http://127.0.0.1:9999/#token=t")
        self.until(lambda: "Live" in page.inner_text("#status"))

    def answer(self, route):
        whole = {"columns": COLUMNS, "tracks": [list(row.values()) for row in self.tracks]}
        if "/v1/" not in (url := route.request.url):
            route.fulfill(body=html(None), content_type="text/html")
        elif self.state == "down":
            route.abort()
        elif self.state != "hung":
            body = {"track": []} if "/track" in url else self.news | (whole if "whole" in url else {})
            route.fulfill(status=401 if self.state == "refusing" else 200, body=json.dumps(body))

    def until(self, probe):
        return eventually(lambda: self.page.wait_for_timeout(10) or probe(), 60)


def test_the_operator_logs_in_sees_dots_move_and_makes_a_token_that_shows_one_of_them(server, page):
    odd, still = f"{HOSTILE}{(n := next(numbers))}", f"still-{n}"
    server.push(walk(odd, 0, 4)), server.push(walk(still, 0, 4, x=5.0))
    page.goto(server.url)
    page.fill("#token", "пароль"), page.click("#login button")
    eventually(lambda: page.inner_text("#status") == "Wrong token")
    page.reload()
    page.fill("#token", READ), page.click("#login button")
    eventually(lambda: {odd, still} <= dots(page).keys())
    assert dots(page)[odd][0] < dots(page)[still][0]
    server.push(walk(odd, 4, 12))
    eventually(lambda: dots(page)[odd][0] > dots(page)[still][0])
    pick(page, odd)
    eventually(lambda: "x 11.2 m, y 0.0 m" in page.inner_text("li.chosen"))

    page.click("#invite"), page.get_by_role("button", name="Make a token").click()
    page.locator("#page-code").wait_for()
    assert box(page, "#push-code")["height"] > 200 and "/v1/sensor-logger?token=" in page.inner_text("#push-url")
    own = page.inner_text("#page-url")
    page.click("#close"), page.goto(own)
    eventually(lambda: list(dots(page)) == [odd] and page.locator("li").count() == 1)
    assert page.locator("#invite").is_hidden()


@once_in_each_browser
def test_what_is_stale_does_not_look_live(page):
    made = Made(page, at("a"), at("b", 3), at("silent", 6, t=700), encounters=[["a", "b"]])
    pick(page, "a")
    assert "Near b" in page.inner_text("li.chosen") and "Last step 5 min ago" in page.inner_text("li:last-child")
    assert page.locator(".person.stale").count() == 1
    made.state, began = "hung", time.monotonic()
    made.until(lambda: "No answer" in page.inner_text("#status"))
    assert page.locator(".person.stale").count() == 3 and "Near" not in page.inner_text("li.chosen")
    assert 4 <= int(page.inner_text("li.chosen").split("Last step ")[1].split()[0]) <= time.monotonic() - began + 3

    made.state, made.tracks = "up", [at("a", 0, t - 1000, t) for t in range(1000, 1005)]
    made.news |= {"positions": [at("a", 9, 9, 1020)], "clock": 1020}
    made.until(lambda: "Live" in page.inner_text("#status"))
    path = page.get_attribute("#trails path", "d")
    assert (path.count("M"), path.count("L")) == (2, 4)  # what the server has of the way, and then a gap

    made.state = "down"
    made.until(lambda: "No connection" in page.inner_text("#status"))
    made.state = "refusing"
    made.until(lambda: page.locator("#login").is_visible())
    assert not page.locator("li").count() and not dots(page)


@once_in_each_browser
def test_a_picked_person_is_followed_off_the_screen_and_upstairs(page):
    made = Made(page, at("a"), at("b", 10))
    pick(page, "a"), page.click("#in")
    made.news["positions"][0] = at("a", 300, t=1001)
    made.until(lambda: "x 300.0" in page.inner_text("li.chosen"))
    assert in_view(page, "a") and not in_view(page, "b")
    made.news["positions"][0] = at("a", -50, t=1002, floor=1)
    made.until(lambda: floors(page))
    assert in_view(page, "a") and shown_floor(page) == "Floor 1 · 1"


def test_the_buttons_hide_nothing_and_the_list_search_and_keys_work(page):
    crowd = [at(f"u{i}", i % 20, i // 20) for i in range(120)] + [at("upper", floor=1), at("lost", placed=0)]
    Made(page, *crowd, plan=dslam.simulate_plan(area=600).drawing())
    floor = box(page, "#plan .outline")
    assert box(page, "#floors")["right"] < floor["left"] < floor["right"] < box(page, "#zoom")["left"]
    assert floors(page) == ["Floor 1 · 1", "Floor 0 · 120"] and box(page, "#people")["height"] > 90
    assert page.inner_text("#rest").startswith("100 of 122")
    page.fill("#search", "zz")
    assert page.inner_text("#rest") == "Nobody matches"
    page.fill("#search", "U11 ")
    assert page.locator("li").count() == 11 and page.locator("#rest").is_hidden()
    page.keyboard.press("ArrowDown"), page.keyboard.press("ArrowDown")
    assert page.inner_text("li.chosen b") == "u110"
    page.keyboard.press("Escape"), page.click("#out")
    before = dots(page)["u0"]
    page.keyboard.press("ArrowLeft")
    assert dots(page)["u0"] == pytest.approx([before[0] + 60, before[1]], abs=0.01)
    assert not page.locator(".chosen").count() and page.locator("li").count() == 100


def test_an_empty_map_keeps_its_scale(page):
    Made(page)
    page.click("#fit")
    assert page.inner_text("#scale") == "5 m"
