"""The speed benchmarks of this checkout against those of a commit, in one run.

python -m benchmarks.compare COMMIT [ROUNDS] [jobs of benchmarks.speed]

The two take turns, and each row has the least seconds, or gigabytes, of its rounds.
"""

import collections
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.studies import row

ROOT = Path(__file__).parents[1]
JOBS = (
    "cold",
    "rerun",
    "million",
    "kernel",
    "new_column",
    "diagnosis",
    "effects",
    "batch",
    "growth",
)


def figures_in(checkout: Path, job: str) -> dict[str, float]:
    """A job's times and peaks of memory, when the checkout runs it with no stored programs."""
    environment = {**os.environ, "PYTHONPATH": str(checkout), "JAXDPRO_CACHE": ""}
    command = [sys.executable, "-m", "benchmarks.speed", job]
    printed = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    figures = {}
    for line in printed.splitlines()[2:]:
        name, seconds, remarks = (cell.strip() for cell in line.split("|")[1:4])
        if seconds:
            figures[name] = float(seconds)
        for gigabytes in re.findall(r"([\d.]+) GB", remarks):
            figures[f"{name}, GB"] = float(gigabytes)
    return figures


if __name__ == "__main__":
    commit, *rest = sys.argv[1:]
    rounds = int(rest.pop(0)) if rest and rest[0].isdigit() else 1
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        row("job", commit, "now", "ratio")
        for job in rest or JOBS:
            times = collections.defaultdict(lambda: ([], []))
            for _ in range(rounds):
                for side, checkout in enumerate((Path(folder), ROOT)):
                    for name, taken in figures_in(checkout, job).items():
                        times[name][side].append(taken)
            for name, (before, now) in times.items():
                if before and now:
                    row(name, min(before), min(now), f"{min(now) / min(before):.2f}")
