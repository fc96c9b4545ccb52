import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.programs import program

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    """Not for longer, since Playwright's event loop would be in the way of the asynchronous tests."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """Fails the test if a script raised, or if the page asked for anything but its own service."""
    page, errors, urls = browser.new_page(viewport={"width": 1440, "height": 1000}), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda it: "Content Security Policy" in it.text and errors.append(it.text))
    page.on("request", lambda request: urls.append(request.url))
    yield page
    page.close()
    assert errors == [] and all(url.startswith(("http://127.0.0.1:", "file:")) for url in urls)
