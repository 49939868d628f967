import re
import runpy
import shlex

import pytest
from typer.testing import CliRunner

from jaxdpro.cli.main import app
from jaxdpro.inference.specification import verdict
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


# Whether each example's model is rejected at the 5% level. Some print other things instead.
REJECTED = {
    "censored_duration": [True],
    "conditional_logit": [True],
    "control_function": [False],
    "custom_link": [False],
    "distribution_regression": [True],
    "dynamic_panel": [True],
    "euler_equation": [True],
    "garch": [True],
    "heckman_selection": [False],
    "instrumental_variables": [False],
    "logit_demand": [True],
    "minimum_distance": [],
    "monte_carlo": [],
    "nested_logit": [False],
    "neural_propensity": [False],
    "new_likelihood": [],
    "power_curve": [],
    "production_function": [True],
    "quantile_regression": [True],
    "random_effects_probit": [True],
    "sklearn_lasso": [False],
}


def verdicts_in(printed):
    """True for each test that rejects, and False for each that does not."""
    found = re.findall(
        r"is (not )?rejected at the 5% level\b[^.(]*\(p-value", " ".join(printed.split())
    )
    return [not denial for denial in found]


def test_a_verdict_is_told_from_its_denial():
    assert verdicts_in(f"{verdict('It', 0.01, 999)} {verdict('It', 0.07, 999)}") == [True, False]


def code_of(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:The instruments identify theta only weakly")
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    printed = capsys.readouterr().out
    assert verdicts_in(printed) == REJECTED[path.stem]
    if path.stem == "monte_carlo":
        size, _, power = map(float, re.findall(r"\n +250 +0\.\d+ +(0\.\d+) \(", printed)[:3])
        assert size < 0.1 < 0.8 < power
        assert re.search("RESET.*Size-adjusted.*bias.*coverage", printed, re.DOTALL)
        assert (tmp_path / "power.png").exists()
        assert len(path.read_text("utf-8").splitlines()) < 40
    elif path.stem == "minimum_distance":
        wrong, _, right = map(float, re.findall(r"(-?\d\.\d\d)\.\n", printed))
        assert wrong < -1
        assert right == pytest.approx(1.25, abs=0.05)
    elif not REJECTED[path.stem]:
        size, *_, power = map(int, re.findall(r"(\d+)% of the time", printed))
        assert size < 20 < 80 < power
    pairs = re.findall(r"(\S+), published (\S+)", printed)
    assert [ours for ours, _ in pairs] == [published for _, published in pairs]
    assert len(pairs) == path.read_text("utf-8").count(", published ")


@pytest.mark.system
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.stem)
def test_a_pages_code_runs_and_prints_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_of(page)), {"__name__": "page"})
    printed = re.sub(" +\n", "\n", capsys.readouterr().out)
    assert printed
    for shown in code_of(page, "text"):
        assert shown in printed
    for figure in re.findall(r"!\[.*?\]\(([^/)]+)\)", page.read_text("utf-8")):
        assert (tmp_path / figure).exists()
    for command in code_of(page, "sh"):
        program, *arguments = shlex.split(command.replace("\\\n", " "))
        assert (program, CliRunner().invoke(app, arguments).exit_code) == ("jaxdpro", 0)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
