import shutil

import pytest

BROWSERS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="package")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip("no Chromium on PATH to open the page in")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Open a file offline, far from Greenwich. Any complaint or request fails the test."""
    context = browser.new_context(offline=True, timezone_id="Asia/Tokyo")
    trouble = []

    def open_page(path):
        tab = context.new_page()
        tab.on("console", lambda message: trouble.append(message.text))
        tab.on("pageerror", trouble.append)
        tab.on("request", lambda r: r.url == path.as_uri() or trouble.append(r.url))
        tab.goto(path.as_uri(), timeout=120_000)
        tab.wait_for_selector("body[data-ready]", timeout=120_000)
        return tab

    yield open_page
    context.close()
    assert trouble == []
