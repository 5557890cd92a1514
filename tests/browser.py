"""A page in headless Chromium."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.helpers import PATIENCE_S


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium,
            chromium_sandbox=not (hasattr(os, "geteuid") and os.geteuid() == 0),
            args=["--disable-gpu", "--disable-quic", "--disable-background-networking"],
        )
        page, errors = browser.new_page(), []
        page.set_default_timeout(3000 * PATIENCE_S)
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert errors == []
