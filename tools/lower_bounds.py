"""Print the oldest version that pyproject.toml allows of each library that a user may install."""

import re
import tomllib
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
project = tomllib.loads(text)["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["files"], *extras["dask"]]:
    bound = re.match(r"(.+)>=([\d.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement!r} has no lower bound.")
    print(f"{bound[1]}=={bound[2]}")
