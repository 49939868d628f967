"""Where each public name lives, read from the lines that export it without running them.

So `jaxdpro --help` need not wait for JAX, and editors still see ordinary imports.
"""

import ast
import re
from pathlib import Path


def _homes(file: str) -> dict[str, str]:
    lines = ast.parse((Path(__file__).parent / file).read_bytes()).body
    imports = [line for line in lines if isinstance(line, ast.ImportFrom)]
    return {alias.name: str(line.module) for line in imports for alias in line.names}


_FAMILY_HOMES = _homes("models/families/__init__.py")
HOMES = _homes("_exports.py") | _FAMILY_HOMES

# The class of each family, by its name on the command line.
FAMILIES = {re.sub("(?<=.)([A-Z])", r"_\1", name).lower(): name for name in _FAMILY_HOMES}
