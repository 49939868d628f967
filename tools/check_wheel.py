"""Build the wheel, install it alone in a new environment, and use it outside the checkout."""

import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGED = "from importlib.resources import files; assert (files('jaxdpro') / 'py.typed').is_file()"

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", folder, ROOT],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    venv.create(folder / "venv", with_pip=True)
    shutil.copy(ROOT / "jaxdpro/data/birthweight.csv", folder)
    example = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
    )[0]
    for program, *arguments in (
        ("pip", "install", "--quiet", str(next(folder.glob("*.whl")))),
        ("python", "-c", PACKAGED),
        ("python", "-c", example),
        ("jaxdpro", "test", "birthweight.csv", "smoker ~ mage + medu", "--report", "report.html"),
    ):
        subprocess.run(
            [folder / "venv/bin" / program, *arguments],
            cwd=folder,
            check=True,
            stdout=subprocess.DEVNULL,
        )
print("The wheel installs and runs.")
