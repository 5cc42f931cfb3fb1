"""The pages in headless browsers, at the sizes of a desk and of a phone."""

import shutil

import pytest

from tests.server.serving import READ

HOSTILE = "<img src=x onerror=document.title='run'></script>"
DESK, UPRIGHT, SIDEWAYS = (1280, 800), (375, 553), (667, 375)
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_OFFLINE = {"network.proxy.type": 1, "network.proxy.failover_direct": False}
_OFFLINE |= {
    f"network.proxy.{kind}{key}": value for kind in ("http", "ssl") for key, value in [("", "127.0.0.1"), ("_port", 9)]
}
_LAUNCH = {"chromium": {"args": _QUIET}, "firefox": {"channel": "moz-firefox", "firefox_user_prefs": _OFFLINE}}


@pytest.fixture(scope="module")
def browsers():
    launched = {}

    def get(name):
        if not (path := next(filter(None, map(shutil.which, [name, f"{name}-browser", f"{name}-esr"])), None)):
            pytest.skip(f"there is no {name} on the PATH")
        if name not in launched:
            launched[name] = getattr(playwright, name).launch(executable_path=path, timeout=240_000, **_LAUNCH[name])
        return launched[name]

    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield get
        for browser in launched.values():
            browser.close()


_PAGES = [("chromium", DESK), ("chromium", UPRIGHT), ("firefox", SIDEWAYS)]
once_in_each_browser = pytest.mark.parametrize("page", _PAGES[1:], indirect=True, ids=["chromium", "firefox"])
"""For tests that take their time, and for which a desk has nothing that a phone lacks."""


@pytest.fixture(params=_PAGES, ids=lambda p: f"{p[0]}-{p[1][0]}")
def page(browsers, request):
    """It must raise no error, run no id, ask for nothing outside, and be no wider than its window."""
    name, (width, height) = request.param
    page, errors, asked = browsers(name).new_page(viewport={"width": width, "height": height}), [], []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: asked.append(request.url))
    yield page
    found = page.title(), page.locator("img").count(), page.evaluate("document.documentElement.scrollWidth")
    page.close()
    assert not errors and found == ("dslam", 0, width)
    assert all(url.startswith(("http://127.0.0.1:", "file:", "data:")) and READ not in url for url in asked)


def dots(page):
    """Where each person is drawn."""
    found = page.locator(".person").evaluate_all("all => all.map(g => [g.key, g.style.transform])")
    return {name: [float(n.strip(" px")) for n in place[10:-1].split(",")] for name, place in found}


def box(page, selector):
    return page.locator(selector).first.evaluate("e => e.getBoundingClientRect().toJSON()")


def in_view(page, user):
    frame, (x, y) = box(page, "#frame"), dots(page).get(user, (-1, -1))
    return 0 < x < frame["width"] and 0 < y < frame["height"]


def pick(page, user):
    page.locator("li b").get_by_text(user, exact=True).click()


def floors(page):
    return page.locator("#floors button").all_inner_texts()


def shown_floor(page):
    return page.inner_text("#floors [aria-pressed=true]")
