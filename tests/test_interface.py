"""What is promised to users, and the direction of imports."""

import ast
import inspect
import re
import subprocess
import sys

import typer.main

import jaxdpro as jd
from jaxdpro.cli.main import app
from tests.helpers import FIXTURES, ROOT

LAYERS = ["core", "models", "data", "report", "fitting", "inference", "batch", "cli"]


def _signature(function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(bare))


def interface():
    for module in (jd, jd.core, jd.datasets):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            is_model = hasattr(value, "_residuals")
            yield full + (_signature(value) if inspect.isfunction(value) or is_model else "")
            if inspect.isclass(value) and not issubclass(value, Exception):
                members = {*dir(value), *getattr(value, "__dataclass_fields__", ())} - {*dir(tuple)}
                for member in sorted(m for m in members if not m.startswith("_")):
                    method = getattr(value, member, None)
                    yield f"{full}.{member}" + (
                        _signature(method) if inspect.isfunction(method) else ""
                    )
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            flags = " ".join(parameter.opts + parameter.secondary_opts)
            yield f"jaxdpro {name} {flags} = {parameter.default}"


def test_names_and_signatures_are_as_released():
    """Lines may be added to the fixture. Changing or removing one breaks users' programs."""
    assert list(interface()) == (FIXTURES / "interface.txt").read_text().splitlines()


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [
        name for name in (*jd.__all__, *jd.core.__all__) if not re.search(rf"\b{name}\b", page)
    ] == []


def test_imports_run_one_way():
    for path in (ROOT / "jaxdpro").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, second, *_ in (
                    f"{prefix}{alias.name}.".split(".") for alias in node.names
                ):
                    if top == "jaxdpro" and second in LAYERS:
                        assert LAYERS.index(second) <= LAYERS.index(path.parent.name), path
                    assert not (top == "pandas" and path.parent.name in ("core", "models")), path


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxdpro import *; print(before == "
        "jax.config.values)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
