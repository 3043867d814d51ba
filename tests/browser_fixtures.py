import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not found:
        give_up = pytest.fail if os.environ.get("TESTBED_NEEDS_BROWSER") else pytest.skip
        give_up("there is no Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=["--disable-background-networking"])


@pytest.fixture
def visit(browser):
    """Open a page. `.errors` gathers its console's errors, and it may ask for nothing but its own files."""
    context, strays = browser.new_context(), []
    context.set_default_timeout(120_000)

    def open_page(url, width=1100):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.errors = []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on(
            "request", lambda asked: asked.url.startswith((url, "data:", "blob:")) or strays.append(asked.url)
        )
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert strays == []


@pytest.fixture
def drawn(visit):
    """Open a page's file, and see that it draws with no error, fits its window and runs no user's HTML."""

    def open_file(path, width=1100):
        page = visit(path.as_uri(), width)
        page.wait_for_selector("body[data-drawn]")
        assert page.errors == []
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("img").count() == 0
        return page

    return open_file
