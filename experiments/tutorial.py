"""Run docs/tutorial.md as it is written, and redraw its pictures. Needs Chromium and the `browser` extra."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

DOCS = Path(__file__).parents[1] / "docs"
WINDOW = {"width": 1000, "height": 1150}


def main():
    page, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, code in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
            for line in code.splitlines() if language == "sh" else ():
                subprocess.run([sys.executable, "-m", *line.split()], check=True)
            exec(code * (language == "python"), names)
        with sync_playwright() as playwright:
            chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
            tab = playwright.chromium.launch(executable_path=chromium).new_page(viewport=WINDOW)
            for path in (Path("audit.html"), Path("mortgages/report/report.html")):
                tab.goto(path.resolve().as_uri())
                tab.screenshot(path=DOCS / "figures" / f"{path.stem}.png")


if __name__ == "__main__":
    main()
