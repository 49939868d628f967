"""What is promised to users."""

import doctest
import inspect
import re
import subprocess
import sys
import textwrap

import pytest
import typer.main

import jaxdpro as jd
from jaxdpro.cli.main import app
from tests.helpers import FIXTURES, ROOT

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jd, jd.core, jd.datasets)
    for name in module.__all__
}


def members(value):
    if not inspect.isclass(value) or issubclass(value, Exception):
        return []
    names = {*dir(value), *getattr(value, "__dataclass_fields__", ())} - {*dir(tuple)}
    return sorted(name for name in names if not name.startswith("_"))


def is_model(value):
    return inspect.isclass(value) and issubclass(value, jd.Model)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def interface():
    for full, value in PUBLIC.items():
        yield full + (signature(value) if inspect.isfunction(value) or is_model(value) else "")
        inherited = is_model(value) and value not in (jd.Model, jd.TreatmentModel)
        for member in [] if inherited else members(value):
            method = getattr(value, member, None)
            yield f"{full}.{member}" + (signature(method) if inspect.isfunction(method) else "")
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            flags = " ".join(parameter.opts + parameter.secondary_opts)
            yield f"jaxdpro {name} {flags} = {parameter.default}"


def keeps(now, before):
    """Whether a line is the same, or has gained only keyword arguments with defaults at its end."""
    rest = r", \*\*\w+\)$"
    if re.search(rest, now) and re.search(rest, before):
        now, before = (re.sub(rest, ")", line) for line in (now, before))
    gained = r"(, )?(\*, )?" if "*" not in before else ", "
    pattern = re.escape(before[:-1]) + gained + r"\w+=[^,]+(, \w+=[^,]+)*\)"
    return now == before or (before.endswith(")") and bool(re.fullmatch(pattern, now)))


def test_the_comparison_of_signatures():
    assert keeps("f(a, *, b=1, c=None)", "f(a, *, b=1)")
    assert keeps("f(*, b=1)", "f()")
    assert keeps("f(*, b=1, c=2, **rest)", "f(*, b=1, **rest)")
    assert not keeps("f(*, b=1, c=2)", "f(*, b=1, **rest)")
    for broken in ("f(a, *, b=2)", "f(a, *, b=1, c)", "f(a, *, b=10)", "f(z, *, b=1)"):
        assert not keeps(broken, "f(a, *, b=1)")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("interface*.txt")), ids=lambda p: p.stem)
def test_released_names_and_signatures_still_work(path):
    current = list(interface())
    released = path.read_text().splitlines()
    assert [line for line in released if not any(keeps(now, line) for now in current)] == []


def test_every_public_name_is_pinned():
    pinned = {
        line for path in FIXTURES.glob("interface*.txt") for line in path.read_text().split("\n")
    }
    assert [line for line in interface() if line not in pinned] == []


def test_every_public_name_is_on_the_api_page():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    listed = re.findall(r"`([\w.]+)`", page.partition("| topic |")[2].partition("\n\n")[0])
    names = {full.removeprefix("jaxdpro.") for full in PUBLIC} - {"core", "datasets", "__version__"}
    assert sorted(listed) == sorted(names)


def test_the_release_has_one_number():
    assert re.fullmatch(r"\d+\.\d+\.\d+", jd.__version__)
    assert f"\nversion: {jd.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"release {jd.__version__}.\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def documented():
    """Each public function, class and result's method once, by its name."""
    found = {}
    for value in PUBLIC.values():
        methods = [] if is_model(value) else [getattr(value, m, None) for m in members(value)]
        for one in filter(callable, [value, *filter(inspect.isfunction, methods)]):
            found[one.__qualname__] = one
    return found


@pytest.mark.parametrize("name", documented())
def test_a_docstring_has_the_arguments_the_result_and_an_example_that_runs(
    name, tmp_path, monkeypatch
):
    value = documented()[name]
    text = inspect.getdoc(value)
    if not inspect.isclass(value) or is_model(value):
        arguments = text.partition("Args:")[2].partition("Returns:")[0]
        wanted = set(inspect.signature(value).parameters) - {"self"}
        assert wanted - set(re.findall(r"(\w+)[,:]", arguments)) == set()
    assert inspect.isclass(value) or "Returns:" in text
    if name in ("from_pyfixest", "from_lifelines"):
        pytest.importorskip(name.removeprefix("from_"))
    monkeypatch.chdir(tmp_path)
    exec(textwrap.dedent(jd.__doc__.partition("start from:")[2]), scope := {})
    example = doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.DocTestRunner(optionflags=flags).run(example)
    assert (failed, tried > 0) == (0, True)


def test_every_member_of_the_contract_and_of_a_result_is_described():
    for value in PUBLIC.values():
        if not is_model(value) or value in (jd.Model, jd.TreatmentModel):
            about = " ".join(parent.__doc__ or "" for parent in getattr(value, "__mro__", ()))
            for name in members(value):
                member = getattr(value, name, None)
                has_own = isinstance(member, property) or inspect.isfunction(member)
                assert inspect.getdoc(member) if has_own else f"{name}:" in about, (value, name)


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxdpro import *; print(before == "
        "jax.config.values)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
