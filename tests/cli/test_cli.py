import json
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxdpro as jd
from jaxdpro.cli.main import app
from tests.helpers import FIXTURES, ROOT, frame, logit_data, write_xls

DATA = frame()
TEST = ["test", "data.csv", "t ~ a + b + c"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)


def run(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def results(*arguments):
    ran = run(*arguments, "--json")
    assert ran.exit_code == 0, ran.stderr
    return json.loads(ran.stdout, parse_constant=pytest.fail)


def test_flags_reach_the_library():
    flags = (
        "--n-boot 99 --seed 3 --no-calibrate --weights w --condition-on a,b --multipliers mammen"
    )
    (found,) = results(*TEST, *flags.split())["results"]
    fit = jd.fit(jd.Logit(), TEST[2], DATA, weights="w")
    expected = jd.spec_test(
        fit, n_boot=99, seed=3, calibrate=False, condition_on=["a", "b"], multipliers="mammen"
    )
    assert (found["pvalue"], found["options"]["seed"]) == (expected.pvalue, 3)
    assert found["statistic"] == pytest.approx(expected.statistic)


def test_oblique_and_families_reach_the_library_from_flags_and_a_config():
    flags = "--oblique --diagnose --families link,subgroups --n-boot 99 --report r.html"
    Path("own.toml").write_text(
        'data = "data.csv"\nformula = "t ~ a + b + c"\ndiagnose = true\nn_boot = 99\n'
        'oblique = true\nfamilies = ["link", "subgroups"]\n'
    )
    fit = jd.fit(jd.Logit(), TEST[2], DATA)
    families = ["link", "subgroups"]
    expected = jd.diagnose(fit, n_boot=99, oblique=True, families=families)
    for arguments in ([*TEST, *flags.split()], ["run", "own.toml"]):
        (found,) = results(*arguments)["results"]
        assert found["pvalue"] == jd.spec_test(fit, n_boot=99, oblique=True).pvalue
        assert found["diagnosis"]["pvalue"] == expected.pvalue
        assert found["misfit"]["options"]["families"] == families
    assert all(word in Path("r.html").read_text() for word in ("oblique", "subgroups"))
    assert "no effect without" in run(*TEST, "--families", "link", "--no-misfit").stderr


def test_a_series_and_a_fixed_parameter_reach_the_fit():
    (found,) = results(*TEST, "--serial", "2", "--fixed", "b", "--no-misfit")["results"]
    fit = jd.fit(jd.Logit(), TEST[2], DATA, serial=2, fixed=["b"])
    assert found["pvalue"] == jd.spec_test(fit).pvalue
    assert (found["fit"]["serial"], found["fit"]["fixed"]) == (2, ["b"])


@pytest.mark.slow
def test_a_config_names_a_first_step_and_groups():
    Path("own.py").write_text(
        "import jaxdpro as jd\n"
        "def rho(theta, y, x, present):\n"
        "    return y - theta['b'] * (theta['first_step'][0] + x @ theta['first_step'][1:])\n"
        "model = jd.GroupMoments(rho, {'b': 0.0}, given=lambda x: x)\n"
    )
    DATA.assign(firm=np.arange(250) // 5).to_csv("data.csv", index=False)
    config = (
        'data = "data.csv"\nreport = "r.html"\n'
        '[[models]]\nname = "first"\nmodel = "linear"\nformula = "t ~ a + b + c"\n'
        '[[models]]\nmodel = "own.py:model"\nformula = "y ~ a + b + c"\ngroups = "firm"\n'
    )
    Path("two.toml").write_text(config + 'first_step = "first"')
    second = results("run", "two.toml")["results"][1]["fit"]
    assert (second["groups"], second["first_step"]) == (50, "4 parameter(s)")
    assert "first step" in Path("r.html").read_text()
    Path("two.toml").write_text(config + 'first_step = "frist"')
    assert "one earlier model, not 'frist'" in run("run", "two.toml").stderr


@pytest.mark.slow
def test_the_joint_projection_and_marginal_effects():
    flags = "--model ordered_logit --projection joint --marginal-effects --report r.html"
    (found,) = results("test", "data.csv", "level ~ a + b + c", *flags.split())["results"]
    fit = jd.fit(jd.OrderedLogit(), "level ~ a + b + c", DATA)
    assert found["pvalue"] == jd.spec_test(fit, projection="joint").pvalue
    estimates = [row["estimate"] for row in found["marginal_effects"]]
    assert estimates == pytest.approx(fit.marginal_effects().estimate.tolist())
    assert "Marginal effects" in Path("r.html").read_text()


@pytest.mark.slow
def test_a_diagnosed_report_has_one_verdict_which_comes_before_the_coefficients():
    noise = np.random.default_rng(0).normal(size=250)
    DATA.assign(y=0.6 * np.cos(4 * DATA.c) + noise).to_csv("data.csv", index=False)
    flags = ["test", "data.csv", "y ~ a + b + c", "--model", "linear", "--diagnose"]
    (found,) = results(*flags, "--report", "r.html", "--save", "r.md")["results"]
    pvalue = found["diagnosis"]["pvalue"]
    assert pvalue <= 0.05 < found["pvalue"]
    assert found["overall"] == {"verdict": "rejected", "pvalue": pvalue, "by": "diagnosis"}
    for text in (run(*flags).stdout, Path("r.html").read_text(), Path("r.md").read_text()):
        assert "not rejected" not in text
        assert text.index("is rejected at the 5% level") < text.index("Coefficients")
        assert "each equation" not in text.lower()


def test_a_long_formula_is_wrapped():
    formula = "t ~ " + " + ".join(
        f"I({name} + 0.000000001 * np.sin({name}) ** 2)" for name in "abc"
    )
    ran = run("test", "data.csv", formula, "--save", "r.tex", "--no-misfit")
    assert max(map(len, ran.stdout.splitlines())) <= 88
    assert r"{lp{0.70\linewidth}}" in Path("r.tex").read_text()


@pytest.mark.slow
def test_misfit_refinement_and_effects_reach_a_report_that_explains_each_once():
    data = DATA.assign(t=logit_data(departure=lambda x: 1.5 * x[:, 0] * x[:, 1])[0])
    data.to_csv("data.csv", index=False)
    flags = "--refine --outcome y --effects-n-boot 19 --report r.html --save r.md"
    (found,) = results(*TEST, *flags.split())["results"]
    fit = jd.fit(jd.Logit(), TEST[2], data)
    refined = jd.refine(fit)
    assert found["refinement"]["formula"] == refined.formula == f"{TEST[2]} + a:b"
    assert found["misfit"]["estimate"] == pytest.approx(jd.misfit(fit).estimate)
    effect = jd.treatment_effects(refined.fit, "y", n_boot=19).table.estimate.item()
    assert found["refined"]["effects"]["table"][0]["estimate"] == pytest.approx(effect)
    for page in (Path("r.html").read_text(), Path("r.md").read_text()):
        summary = page[: page.index("Fit of t")]
        assert all(word in summary for word in ("verdict", "misfit", "effect", "logit, refined"))
        for words in ("estimated from below", "causal only if", "no proof", "follows a search"):
            assert page.count(words) == 1, words


@pytest.mark.slow
def test_the_flags_of_a_doubly_robust_effect():
    flags = "--outcome y --estimand ato --trim 0.05,0.9 --outcome-model linear --effects-n-boot 19"
    (found,) = results(*TEST, *flags.split(), "--outcome-formula", "a + b + w")["results"]
    options = {"estimand": "ato", "trim": (0.05, 0.9), "outcome_model": "a + b + w", "n_boot": 19}
    effects = jd.treatment_effects(jd.fit(jd.Logit(), TEST[2], DATA), "y", **options)
    assert found["effects"]["table"][0]["estimate"] == pytest.approx(effects.table.estimate.item())
    assert found["effects"]["n_trimmed"] == effects.n_trimmed


def test_predictions_lead_with_their_misfit():
    DATA.assign(p=1 / (1 + np.exp(-DATA.a)), k=DATA.index % 5).to_csv("data.csv", index=False)
    Path("p.toml").write_text(
        f'data = "data.csv"\nformula = "{TEST[2]}"\npredicted = "p"\nfolds = "k"'
    )
    text = run("run", "p.toml").stdout
    assert (
        text.index("Size of the misfit") < text.index("5 folds") < text.index("Double-projection")
    )
    fit = jd.from_predictions(DATA.t, 1 / (1 + np.exp(-DATA.a)), DATA[["a", "b", "c"]])
    (found,) = results(*TEST, "--predicted", "p", "--no-misfit")["results"]
    assert (found["pvalue"], "misfit" in found) == (jd.spec_test(fit).pvalue, False)


def test_too_few_clusters_for_a_misfit_do_not_end_the_run():
    frame().assign(school=np.arange(250) % 7).to_csv("schools.csv", index=False)
    ran = run("test", "schools.csv", TEST[2], "--clusters", "school")
    assert (ran.exit_code, "no estimate of the misfit" in ran.stderr) == (0, True)


@pytest.mark.slow
def test_a_whole_distribution_and_its_settings():
    flags = ["--model", "poisson", "--distribution", "--diagnose", "--report", "r.html"]
    (found,) = results("test", "data.csv", "w ~ a + b + c", *flags)["results"]
    fit = jd.fit(jd.Poisson(distribution=True), "w ~ a + b + c", DATA)
    assert found["statistic"] == pytest.approx(jd.spec_test(fit).statistic)
    assert found["diagnosis"]["advice"][:25] in Path("r.html").read_text()
    Path("a.toml").write_text(
        'data = "data.csv"\nformula = "y ~ a + b + c"\nmodel = "tobit"\nlower = -1\nupper = 2'
    )
    assert "limits of Tobit(lower=-1, upper=2)" in run("run", "a.toml").stderr
    assert "not a setting of the model Logit" in run(*TEST, "--upper", "1").stderr


def test_json_is_all_that_reaches_standard_output(capfd):
    write_xls(DATA, "data.xls")
    Path("loud.py").write_text(
        "import os, jaxdpro as jd\nprint('a'); os.write(1, b'from C'); model = jd.Logit()\n"
    )
    app(["test", "data.xls", TEST[2], "--model", "loud.py:model", "--json"], standalone_mode=False)
    printed = capfd.readouterr()
    assert json.loads(printed.out)["results"][0]["pvalue"] == results(*TEST)["results"][0]["pvalue"]
    assert "from C" in printed.err


def test_a_model_file_and_groups():
    Path("mine.py").write_text("import jaxdpro as jd\nmodel = jd.Logit()\n")
    groups = results(*TEST, "--model", "mine.py:model", "--by", "g")["results"][0]["groups"]
    assert [group["pvalue"] for group in groups] == jd.spec_test_by(
        jd.Logit(), TEST[2], DATA, "g"
    ).pvalue.tolist()


def test_the_stored_config_gives_the_stored_result(tmp_path, monkeypatch):
    config = shutil.copy(FIXTURES / "config-1.toml", tmp_path)
    monkeypatch.chdir(tmp_path.parent)
    ran = run("run", config)
    assert ran.exit_code == 0
    assert "Specification tests" in ran.stdout
    stored, fresh = (
        jd.read_result(path) for path in (FIXTURES / "result-1.json", tmp_path / "out/result.json")
    )
    for old, new in zip(stored["results"], fresh["results"], strict=True):
        assert old.keys() <= new.keys()
        assert (new["pvalue"], new["statistic"]) == pytest.approx((old["pvalue"], old["statistic"]))
        for name in ("estimate", "std_error"):
            expected = old["effects"]["table"][0][name]
            assert new["effects"]["table"][0][name] == pytest.approx(expected, rel=1e-3)
    assert (tmp_path / "out/report.html").read_text().count("data:image/png") == 11
    assert r"\begin{tabular}" in (tmp_path / "out/tables.tex").read_text()
    assert "| Plain |" in (tmp_path / "out/tables.md").read_text()


@pytest.mark.slow
def test_the_stored_study_config():
    shutil.copy(ROOT / "configs/designs.py", ".")
    found = results("run", shutil.copy(FIXTURES / "study-1.toml", "."), "--report", "study.html")[
        "studies"
    ]
    assert [(cell["design"], len(cell["pvalues"])) for cell in found] == [("logit", 40)] * 2 + [
        ("logit_product", 40)
    ] * 2
    assert len(os.listdir("progress")) == 4


def test_shipped_configs_load():
    from jaxdpro.cli import config, loading

    assert len(config.load(ROOT / "configs/birthweight.toml").models) == 3
    assert all(keys.refine for keys in config.load(ROOT / "configs/refinement.toml").models)
    for name in ("size", "power"):
        for study in config.load(ROOT / f"configs/{name}.toml").studies:
            assert all(callable(loading.load(design, ROOT / "configs")) for design in study.designs)


def test_labels_are_escaped_and_warnings_go_to_standard_error():
    hostile = DATA.g.replace("south", "x<script>$\\bad$\x1b[2J")
    DATA.assign(g=hostile, a=DATA.a.mask(DATA.index == 0)).to_csv("data.csv", index=False)
    ran = run(
        "test",
        "data.csv",
        "t ~ a + b + g",
        "--outcome",
        "y",
        "--effects-n-boot",
        "9",
        "--report",
        "r.html",
    )
    assert "Warning: Dropped 1 of 250" in ran.stderr
    assert "\x1b" not in ran.output
    assert "<script>" not in Path("r.html").read_text()
    assert "x&lt;script&gt;" in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "config", "message"),
    [
        (["test", "none.csv", "t ~ a"], "", "No such file"),
        ([*TEST, "--model", "logti"], "", "Did you mean 'logit'"),
        ([*TEST, "--model", "none.py:m"], "", "Cannot run"),
        ([*TEST, "--outcome", "levl"], "", "Did you mean 'level'"),
        ([*TEST, "--n-boot", "9999999999"], "", "n_boot"),
        ([*TEST, "--report", "./data.csv"], "", "is an input"),
        ([*TEST, "--filter", "a > 99"], "", "keeps no rows"),
        ([*TEST, "--trim", "0.1"], "", "`trim` has no effect without `outcome`"),
        ([*TEST, "--outcome", "y", "--trim", "some"], "", "--trim must be a number"),
        ([*TEST, "--predicted", "w", "--refine"], "", "cannot go with `refine`"),
        (["test", "data.csv", "t ~ I(t * 2)"], "", "separation"),
        (["run", "c.toml"], 'data = "data.csv"\nformla = "t ~ a"', "Did you mean 'formula'"),
        (["run", "c.toml"], 'data = "data.csv"\nformula = "t ~ a"\nseed = "x"', "seed"),
        (
            ["run", "c.toml"],
            'data = "data.csv"\nformula = "t ~ a"\nreport = "c.toml"',
            "is an input",
        ),
        (["run", "c.toml"], "format_version = 99", "Upgrade"),
        (["run", "c.toml"], "not toml", "Cannot read the config"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, config, message):
    Path("c.toml").write_text(config)
    before = Path("data.csv").read_bytes()
    ran = run(*arguments)
    assert (ran.exit_code, ran.stdout, ran.stderr.count("\n")) == (2, "", 1)
    assert message in ran.stderr
    assert Path("data.csv").read_bytes() == before


@pytest.mark.parametrize("flags", [["--help"], ["--version"], ["test", "--help"]])
def test_help_does_not_import_jax(flags):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxdpro", *flags],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "pandas"}


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    code = (
        "import time\nfrom jaxdpro.runtime.machine import progress\nwith progress('Kernel') as "
        "step:\n time.sleep(0.4); step(0.5)"
    )
    subprocess.run(
        [sys.executable, "-c", code], stderr=theirs, check=True, env={**os.environ, "TERM": "xterm"}
    )
    assert b"Kernel" in os.read(ours, 4096)


def test_the_summary_shows_the_shift_beside_the_effect():
    flags = ["--outcome", "y", "--effects-n-boot", "99", "--no-misfit"]
    (found,) = results(*TEST, *flags, "--report", "r.html")["results"]
    expected = jd.effect_shift(jd.fit(jd.Logit(), TEST[2], DATA), "y", n_boot=99).to_dict()
    assert found["shift"]["verdict"] == expected["verdict"]
    summary = Path("r.html").read_text("utf-8").partition("<nav>")[0]
    assert "moved by misfit" in summary
    assert expected["verdict"].partition(" by ")[2].removesuffix(".") in summary
    assert "shift" not in results(*TEST, *flags, "--no-shift")["results"][0]


@pytest.mark.slow
def test_ratios_censoring_and_given_outcomes_reach_the_library():
    data = DATA.assign(ill=(1 * (DATA.y > 0)).where(DATA.w > 1), m0=0.4, m1=0.6 + DATA.a / 20)
    data.to_csv("data.csv", index=False)
    flags = "--outcome ill --scale ratio --censoring t+a+b --outcome-predicted m0,m1"
    (found,) = results(*TEST, *flags.split(), "--effects-n-boot", "19")["results"]
    censoring = jd.fit(jd.Logit(), "seen ~ t + a + b", data.assign(seen=data.ill.notna()))
    options = {"scale": "ratio", "censoring": censoring, "outcome_model": ["m0", "m1"]}
    expected = jd.treatment_effects(jd.fit(jd.Logit(), TEST[2], data), "ill", n_boot=19, **options)
    assert found["effects"]["table"][0] == pytest.approx(expected.to_dict()["table"][0])


def test_a_confidence_set_reaches_the_report():
    formula = "y ~ a | t ~ b"
    flags = "--model linear --confidence-set t --no-misfit --seed 3 --report r.html"
    (found,) = results("test", "data.csv", formula, *flags.split())["results"]
    with pytest.warns(jd.JaxdproWarning, match="weakly"):
        expected = jd.confidence_set(jd.fit(jd.Linear(), formula, DATA), "t", seed=3)
    (ours,) = found["confidence_sets"]
    assert ours["verdict"] == expected.to_dict()["verdict"]
    assert ours["verdict"] in Path("r.html").read_text("utf-8")


@pytest.mark.system
def test_a_closed_pipe_loses_no_file():
    command = [sys.executable, "-m", "jaxdpro", *TEST, "--report", "r.html", "--save", "r.json"]
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert "Traceback" not in done.stderr
    assert "</html>" in Path("r.html").read_text("utf-8")
    assert jd.read_result("r.json")["results"][0]["n"] == 250


def test_a_report_opens_with_the_answers_in_their_order():
    data = DATA.assign(t=logit_data(departure=lambda x: 2.5 * x[:, 0] * x[:, 1])[0])
    data.to_csv("data.csv", index=False)
    flags = "--diagnose --margin 0.05 --share 0.2 --outcome y --effects-n-boot 19 --shift-margin 9"
    (found,) = results(*TEST, *flags.split(), "--report", "r.html")["results"]
    expected = jd.equivalence_test(jd.fit(jd.Logit(), TEST[2], data), 0.05, share=0.2)
    assert found["equivalence"]["upper"] == pytest.approx(expected.upper)
    assert found["equivalence"]["verdict"] == expected.verdict
    first = Path("r.html").read_text("utf-8").partition("</section>")[0]
    answers = [
        *("Is it rejected?", "Yes, at the 5% level", "Where is it wrong?", "along a:b"),
        *("By how much?", "at least", "at most", "margin of 0.05", "Does that move the effect?"),
        *("within the margin of 9", "What should I try?", "Try adding the interaction a:b"),
    ]
    places = [first.index(words) for words in answers]
    assert places == sorted(places)
    assert "equivalence" not in results(*TEST, "--no-equivalence")["results"][0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--margin -1", "margin must be a positive number"),
        ("--margin 5", "percentage points"),
        ("--share 10", "share must be a number"),
        ("--margin 0.1 --no-equivalence", "no effect without `equivalence`"),
        ("--shift-margin 1", "no effect without `outcome`"),
        ("--outcome y --no-shift --shift-margin 1", "no effect without `shift`"),
    ],
)
def test_a_margin_is_never_ignored(flags, cause):
    ran = run(*TEST, *flags.split())
    assert (ran.exit_code, cause in ran.stderr) == (2, True)
