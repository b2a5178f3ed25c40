"""Reading the manual's pages, and running their code blocks."""

import re
import shlex
from pathlib import Path

from population import applicants

ROOT = Path(__file__).parents[2]
SHORTER = {
    "torchperf train": "--horizon 3 --effort 0.05",
    "torchperf campaign init": "--effort 0.05 --hidden 8",
}


def blocks(page):
    """Give the (language, code) of each block of a page under docs/."""
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def block(page, language, containing=""):
    return next(code for own, code in blocks(page) if own == language and containing in code)


def shell(command, lines, shorter=SHORTER):
    """Run each line through the `command` fixture with shorter fits, and give all that they print."""
    output = ""
    for line in lines.strip().splitlines():
        words = shlex.split(line, comments=True)
        flags = next((flags for start, flags in shorter.items() if line.strip().startswith(start)), "")
        status, printed, errors = command(*words[1:], *flags.split())
        assert status == 0, errors
        output += printed
    return output


def follow(page, command, shorter=SHORTER):
    """Run a page from top to bottom. Give the names that it defines, and what its commands print."""
    names, printed = {}, ""
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            printed += shell(command, code, shorter)
    return names, printed


def write_tables():
    """Write the files that pages speak of as the reader's own."""
    applicants(600).to_csv("history.csv", index=False)
    applicants(200, 1).to_csv("week-1.csv", index=False)
    applicants(20, 2).drop(columns="default").to_csv("applicants.csv", index=False)
