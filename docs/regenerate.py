"""Run the README and the guides, and write what they print and draw back into them: `python tasks.py tutorial`.

The output of a Python block replaces the text block that follows it. Its figure replaces the image that follows it.
"""

import io
import logging
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"

import matplotlib.pyplot as plt

import postmarg

DOCS = Path(__file__).resolve().parent
PAGES = (
    DOCS.parent / "README.md",
    *(DOCS / f"{name}.md" for name in ("tutorial", "regression", "stan", "cosmology", "books")),
)
BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?(\n!\[[^\]]*\]\((.*?)\)\n)?", re.DOTALL)
WIDTH = 116


def regenerate(page):
    namespace = {}

    def run(match):
        with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", postmarg.PostmargWarning)
            exec(match[2], namespace)
        ours = [f"PostmargWarning: {own.message}" for own in caught if own.category is postmarg.PostmargWarning]
        lines = [
            *(textwrap.fill(text, WIDTH) for text in ours),
            *(own.rstrip() for own in printed.getvalue().splitlines()),
        ]
        if match[5]:
            plt.savefig(page.parent / match[5], dpi=110)
        plt.close("all")
        output = "\n```text\n" + "\n".join(lines).strip("\n") + "\n```\n" if match[3] else ""
        return match[1] + output + (match[4] or "")

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    if len(pages) == 1:
        logging.disable(logging.ERROR)
        try:
            regenerate(pages[0])
        finally:
            sys.excepthook = sys.__excepthook__  # Cobaya's own sends a traceback to the log, which is off
    else:
        # A process for each page, as a reader has: samplers leave handlers and settings behind.
        for page in pages:
            subprocess.run([sys.executable, __file__, page], check=True)
