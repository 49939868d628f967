"""Install from the built wheel, then from a git URL, and use each outside the checkout."""

import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGED = """
from importlib.resources import files
assert all((files("jaxdpro") / name).is_file() for name in ("py.typed", "cli/reference.json"))
"""
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]


def check(source: str, folder: Path) -> None:
    for program, *arguments in (
        ("pip", "install", "--quiet", source),
        ("python", "-c", PACKAGED),
        ("python", "-c", EXAMPLE),
        ("jaxdpro", "test", "birthweight.csv", "smoker ~ mage + medu", "--report", "report.html"),
        ("pip", "uninstall", "--quiet", "--yes", "jaxdpro"),
    ):
        command = [folder / "venv/bin" / program, *arguments]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", folder, ROOT],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    venv.create(folder / "venv", with_pip=True)
    shutil.copy(ROOT / "jaxdpro/data/birthweight.csv", folder)
    check(str(next(folder.glob("*.whl"))), folder)
    print("The wheel installs and runs.")
    if (ROOT / ".git").exists():
        check(f"git+{ROOT.as_uri()}", folder)
        print("The last commit installs from a git URL and runs.")
    else:
        print("This is not a git checkout, so no git URL was tried.")
