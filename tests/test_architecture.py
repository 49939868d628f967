"""The rules of docs/architecture.md. Each is also shown to catch a breach."""

import ast
import functools
import graphlib
import re
from pathlib import Path

import pytest

from tests.helpers import ROOT

LAYERS = [
    "runtime",
    "core",
    "execution",
    "models",
    "data",
    "io",
    "report",
    "fitting",
    "adapters",
    "inference",
    "pure",
    "batch",
    "cli",
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text("utf-8")
    for path in sorted((ROOT / "jaxdpro").rglob("*.py"))
}
# Those of NamedTuple and sys, which are public in spite of their names.
NOT_OURS = {"_replace", "_asdict", "_fields", "_getframe"}


@functools.cache
def walked(text):
    return list(ast.walk(ast.parse(text)))


def nodes(sources, *kinds):
    for module, text in sources.items():
        yield from ((module, n) for n in walked(text) if isinstance(n, kinds))


def package(module):
    return [*module.split("."), ""][1]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imports(sources):
    """Each module with a full name that it imports, even inside a function or for typing."""
    for module, node in nodes(sources, ast.Import, ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from ((module, prefix + alias.name) for alias in node.names)


def private_names_across_packages(sources):
    defined = {(package(m), n.name) for m, n in nodes(sources, ast.FunctionDef, ast.ClassDef)}
    for module, node in nodes(sources, ast.Name, ast.Attribute):
        if isinstance(node.ctx, ast.Store):
            defined.add((package(module), getattr(node, "id", None) or node.attr))
    used = [(module, node.attr) for module, node in nodes(sources, ast.Attribute)]
    for module, call in nodes(sources, ast.Call):
        if ast.unparse(call.func) in ("getattr", "hasattr", "setattr"):
            used.append((module, str(getattr(call.args[1], "value", ""))))
    for module, name in used:
        if is_private(name) and name not in NOT_OURS and (package(module), name) not in defined:
            yield module, name
    for module, full in imports(sources):
        top, *parts = full.split(".")
        if (
            top == "jaxdpro"
            and package(full) != package(module)
            and any(map(is_private, parts[1:]))
        ):
            yield module, full


def branches_on_a_models_class(sources):
    models = {"Discrete"}
    for module, node in nodes(sources, ast.ClassDef):
        if package(module) == "models" and node.bases:
            models.add(node.name)
    outside = {module: text for module, text in sources.items() if package(module) != "models"}
    for module, node in nodes(outside, ast.Call, ast.Compare, ast.MatchClass, ast.Attribute):
        text = ast.unparse(node)
        named = {getattr(n, "id", None) or getattr(n, "attr", None) for n in ast.walk(node)}
        asks = text.startswith(("isinstance(", "issubclass(")) or isinstance(node, ast.MatchClass)
        of_model = text.endswith(("model)", "model.__class__")) and text.startswith("type(")
        compares = isinstance(node, ast.Compare) and ("type(" in text or "__class__" in text)
        if of_model or text.endswith("model.__class__") or ((asks or compares) and named & models):
            yield module, text


def circles_of_imports(sources):
    graph = {module: set() for module in sources}
    for module, full in imports(sources):
        graph[module].add(full if full in sources else full.rpartition(".")[0])
    # The top of the package names every module, and imports none until it is asked for.
    graph["jaxdpro"] = graph["jaxdpro.core"] = set()
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield error.args[1]


def imports_against_the_layers(sources):
    for module, full in imports(sources):
        if module == "jaxdpro.core":  # it only names the pure layer, as the top names everything
            continue
        own, other = package(module), package(full) if full.startswith("jaxdpro") else ""
        if own in LAYERS and other in LAYERS and LAYERS.index(other) > LAYERS.index(own):
            yield module, full
        if full.startswith("pandas") and own in LAYERS[:4]:
            yield module, full


def tolerances_without_a_name(sources):
    for module, function in nodes(sources, ast.FunctionDef):
        for node in ast.walk(function):
            if isinstance(getattr(node, "value", None), float) and 0 < node.value < 0.01:
                yield module, node.value


def record_fields_of_any_type(sources):
    for module, record in nodes(sources, ast.ClassDef):
        for field in record.body:
            if isinstance(field, ast.AnnAssign) and ast.unparse(field.annotation) == "Any":
                yield module, ast.unparse(field)


def several_statements_on_a_line(sources):
    for module, node in nodes(sources, ast.Assign):
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
            yield module, ast.unparse(node)


def classes_that_share_a_name(sources):
    """A pickle finds a class by its name, wherever it has been moved."""
    names = [node.name for _, node in nodes(sources, ast.ClassDef) if not is_private(node.name)]
    return {name for name in names if names.count(name) > 1}


BREACHES = [
    (several_statements_on_a_line, "core.new", "a, b = 1, 2"),
    (classes_that_share_a_name, "core.new", "class Design: ..."),
    (private_names_across_packages, "batch.new", "fit._fitted"),
    (private_names_across_packages, "batch.new", "getattr(model, '_spelt')"),
    (private_names_across_packages, "cli.new", "from jaxdpro.models.binding import _Tracer"),
    (branches_on_a_models_class, "fitting.new", "isinstance(given, Moments | Quantile)"),
    (branches_on_a_models_class, "fitting.new", "type(given) is jd.Logit"),
    (branches_on_a_models_class, "fitting.new", "type(model).__name__ == 'Logit'"),
    (circles_of_imports, "report.escape", "def f():\n from jaxdpro.report import summary"),
    (imports_against_the_layers, "core.new", "from jaxdpro.fitting.fit import fit"),
    (imports_against_the_layers, "models.new", "import pandas"),
    (tolerances_without_a_name, "core.new", "def f(a): return a < 1e-9"),
    (record_fields_of_any_type, "core.new", "class A(NamedTuple):\n b: Any"),
]


@pytest.mark.parametrize("rule", dict.fromkeys(rule for rule, _, _ in BREACHES))
def test_the_source_keeps_the_rule(rule):
    assert list(rule(SOURCES)) == []


@pytest.mark.parametrize(("rule", "module", "code"), BREACHES)
def test_a_breach_is_caught(rule, module, code):
    assert list(rule(SOURCES | {f"jaxdpro.{module}": code}))


def test_every_package_has_its_layer():
    assert sorted(path.parent.name for path in ROOT.glob("jaxdpro/*/__init__.py")) == sorted(LAYERS)


def test_the_page_names_only_files_and_definitions_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = [
        path.as_posix()
        for top in ("jaxdpro", "tests", "benchmarks", "tools")
        for path in (ROOT / top).rglob("*.py")
    ]
    placed = re.findall(r"(?:`(\w+)` in )?`([\w/]+\.py)`", page)
    assert len(placed) > 30
    for name, file in placed:
        texts = [Path(path).read_text("utf-8") for path in paths if path.endswith(f"/{file}")]
        assert any(re.search(rf"^(class |def )?{name}\b", text, re.M) for text in texts), (
            name,
            file,
        )
