"""The app in Chromium, for its tests, its benchmark and its screenshots."""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Page, sync_playwright


@contextmanager
def serving(folder: str | Path) -> Iterator[str]:
    """The address of `hivjax serve`, on a free port."""
    command = [sys.executable, "-m", "hivjax", "serve", folder, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline())[0]
        finally:
            server.terminate()


@contextmanager
def app_page(folder: str) -> Iterator[Page]:
    with serving(folder) as url, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1024, "height": 720})
        page.set_default_timeout(300_000)
        page.goto(url)
        yield page
