"""Take the guides' pictures, by following them: `python -m docs.screenshots`.

It needs Chromium on the path, and takes about six minutes.
"""

import os
import re
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import Page, expect, sync_playwright

from bench.shared import confined_lsl
from docs.commands import guide_commands

_PICTURES = Path(__file__).resolve().parent / "pictures"
_COMMAND = (sys.executable, "-m", "rtspindle")
_ON_FILES = ("init", "detect", "calibrate", "report", "group")
_FIGURES = {
    "first-look": {"first-night": ("first/report.html", "#the-night figure")},
    "human-study": {
        "human-stimuli": ("dry-runs/S01/report.html", "#stimuli figure"),
        "human-group": ("result/group.html", "figure"),
    },
    "mouse-ttl": {"mouse-stimuli": ("dry-run/report.html", "#stimuli figure")},
}
"""By guide and picture, the page and the place on it."""


def take_figures(page: Page, guide: str) -> None:
    for words in guide_commands(guide):
        if words[0] in _ON_FILES or (words[0] == "simulate" and "--out" in words):
            subprocess.run([*_COMMAND, *words], check=True)
    for name, (path, place) in _FIGURES[guide].items():
        page.goto(Path(path).absolute().as_uri())
        page.locator(f"{place} img").first.screenshot(path=_PICTURES / f"{name}.png")


def take_monitor(page: Page) -> None:
    rehearsal = ("night", "study.toml", "S01", "--simulate", "--armed")
    command = [*_COMMAND, *rehearsal, "--set", "study.browser=false"]
    with confined_lsl(), subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as night:
        assert night.stderr
        page.goto(next(found[0] for line in night.stderr if (found := re.search(r"http\S+", line))))
        expect(page.locator("#clock")).to_contain_text("0:03:4", timeout=300_000)
        page.screenshot(path=_PICTURES / "monitor.png")
        night.terminate()
        night.communicate()


def main() -> None:
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            chromium_sandbox=not is_root,
            args=["--disable-gpu", "--disable-quic", "--disable-background-networking"],
        )
        page = browser.new_page(viewport={"width": 1366, "height": 720})
        for guide in _FIGURES:
            with TemporaryDirectory() as folder, chdir(folder):
                take_figures(page, guide)
                if guide == "human-study":
                    take_monitor(page)


if __name__ == "__main__":
    main()
