"""Run the recipes of an audit and a campaign, and redraw their pictures. Needs Chromium and `browser`."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

DOCS = Path(__file__).resolve().parents[1] / "docs"
WINDOW = {"width": 1000, "height": 1150}
PAGES = {"audit.md": Path("audit.html"), "campaigns.md": Path("lender/report/report.html")}


def follow(recipe):
    text, names = (DOCS / recipe).read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.splitlines():
                subprocess.run([sys.executable, "-m", *line.split()], check=True)


def screenshot(page):
    with sync_playwright() as playwright:
        chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
        tab = playwright.chromium.launch(executable_path=chromium).new_page(viewport=WINDOW)
        tab.goto(page.resolve().as_uri())
        tab.screenshot(path=DOCS / "figures" / f"{page.stem}.png")


def main():
    for recipe, page in PAGES.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(recipe)
            screenshot(page)


if __name__ == "__main__":
    main()
