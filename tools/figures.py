"""Draw the manual's figures again, by running the code of the pages that show them.

python tools/figures.py [PAGE ...]
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.rglob("*.md")):
    text = page.read_text("utf-8")
    if figures := re.findall(r"!\[.*?\]\((.+?)\)", text):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
            for figure in figures:
                shutil.copy(figure, page.parent / figure)
