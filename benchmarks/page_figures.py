"""Redraw the pictures of the pages whose own code, or an example, makes them."""

import os
import re
import runpy
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = ("tutorial.md", "answers.md")


def main():
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # The pages write other files too.
        for page in PAGES:
            blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"), re.M | re.S)
            exec(compile("\n".join(blocks), page, "exec"), {})
        runpy.run_path(str(DOCS.parent / "examples" / "classifier.py"))
        os.chdir(start)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "images")


if __name__ == "__main__":
    main()
