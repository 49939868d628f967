"""A grid's cells are the studies of `simulate`, and its tables are their formulas."""

import json
import shutil
from functools import cache, partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from typer.testing import CliRunner

import jaxdpro as jd
from configs import designs
from jaxdpro.batch.grid_result import adjusted_power
from jaxdpro.cli.main import app
from tests.helpers import FIXTURES, ROOT

RIVALS = {"a_coin & co": lambda key, y, x, theta: jax.random.uniform(key)}


def design(bend, seed=0):
    return *designs.logit(250, 3, lambda x: bend * designs.product(x)), {"seed": seed}


grid = partial(jd.simulate_grid, design, reps=32, n_boot=199)


@cache
def whole():
    cells = {"bend": np.array([1.0, 0.0]), "seed": range(2)}
    return grid(cells, rivals=RIVALS, null={"bend": 0}, truth=lambda bend, seed: {"x1": seed / 2})


def test_each_cell_is_its_own_study():
    found = whole()
    table = found.table
    assert table[["bend", "seed"]].to_numpy().tolist() == [[1, 0], [1, 1], [0, 0], [0, 1]]
    own = jd.simulate(*design(1.0)[:2], reps=32, n_boot=199, seed=1, rivals=RIVALS)
    assert found.results[1].to_dict() == own.to_dict()
    summary = own.summary({"x1": 0.5}).loc["x1"]
    expected = {
        "rejection_rate": own.rejection_rate(),
        "std_error": own.standard_error(),
        "adjusted_power": adjusted_power(found.results[3].pvalues, own.pvalues, 0.05, True)[0],
        "a_coin & co_rejection_rate": (own.rivals <= 0.05).to_numpy().mean(),
        "a_coin & co_adjusted_power": 0.05,
        "bias[x1]": summary.bias,
        "coverage[x1]": summary.coverage,
    }
    assert_allclose(table.loc[1, list(expected)], list(expected.values()))
    assert table.adjusted_power.isna().tolist() == [False, False, True, True]
    assert found.estimates.query("bend == 1 and seed == 1").rmse.iloc[1] == summary.rmse


def test_the_tables_and_the_curves():
    found = whole()
    latex = found.to_latex()
    assert (latex.count(r"\toprule"), latex.count(r"a\_coin \& co")) == (4, 2)
    first = found.table.iloc[0]
    assert f"{first.rejection_rate:.3f} ({first.std_error:.3f})" in latex
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["table"][0]["reps"] == 32
    panels = found.plot().axes
    assert [(axes.get_title(), axes.get_xlabel()) for axes in panels] == [
        ("seed=0", "bend"),
        ("seed=1", "bend"),
    ]
    assert_array_equal(panels[1].lines[0].get_ydata(), found.table.rejection_rate[[3, 1]])
    adjusted = found.plot(adjusted=True).axes[0].lines[0].get_ydata()
    assert_array_equal(adjusted, [0.05, first.adjusted_power])
    assert found.plot("seed").axes[0].get_title() == "bend=1.0"


def test_adjusted_power_is_that_of_the_exact_test_and_its_error_is_its_spread():
    """The test rejects a true model 18% of the time, and its p-values are tied."""
    found = []
    for seed in range(100):
        z = np.random.default_rng(seed).normal(size=500)
        null, wrong = (np.ceil(200 * norm.sf(1.2 * (z + shift) + 0.55)) / 200 for shift in (0, 1.5))
        found.append(adjusted_power(null, wrong, 0.1, True))
    powers, errors = np.array(found).T
    assert powers.mean() == pytest.approx(norm.sf(norm.isf(0.1) - 1.5), abs=0.012)
    assert errors.mean() == pytest.approx(powers.std(), rel=0.2)
    null = np.array([0.01, 0.01, 0.5, 0.9, np.nan])
    assert adjusted_power(null, np.array([0.01, 0.01, 0.01, 0.3]), 0.25, False)[0] == 0.375
    assert np.isnan(adjusted_power(null[-1:], null, 0.05, False)[0])


def test_a_grid_resumes_and_may_grow(tmp_path):
    grid({"bend": [0]}, checkpoint=tmp_path)
    (file,) = tmp_path.iterdir()
    stored = file.read_bytes()
    found = grid({"bend": [1.0, 0.0]}, checkpoint=tmp_path)
    assert (file.read_bytes(), len(list(tmp_path.iterdir()))) == (stored, 2)
    assert_array_equal(found.results[1].thetas, whole().results[2].thetas)
    with pytest.raises(jd.InputError, match=r"cell bend=0: .*n_boot was 199 and is now 99"):
        grid({"bend": [0]}, checkpoint=tmp_path, n_boot=99)
    with pytest.raises(jd.InputError, match="is a folder with a file for each cell"):
        grid({"bend": [0]}, checkpoint=file)


def test_values_that_are_no_numbers_get_labels_and_warnings_name_their_cell():
    model, sample = design(0.0)[:2]

    def separated(key):
        y, x = sample(key)
        return jax.numpy.where(x[0, 0] > 0, y, x[:, 0] > 0), x

    cells = {"model": {"<b>": model}, "sample": [lambda key: sample(key)] * 2 + [separated]}
    with pytest.warns(jd.JaxdproWarning, match=r"model=<b>, sample=separated: \d+ of 8 tests"):
        found = jd.simulate_grid(lambda model, sample: (model, sample), cells, reps=8, n_boot=199)
    assert found.table["sample"].tolist() == ["<lambda> #1", "<lambda> #2", "separated"]
    assert "<b>" not in found._repr_html_()
    assert len(found.plot().axes[0].get_yticklabels()) == 3


@pytest.mark.parametrize(
    ("cells", "options", "words"),
    [
        ({"bend": 1.0}, {}, "'bend' must have a list"),
        ({"bend": []}, {}, "has no values"),
        ([1, 2], {}, "must be a dict of lists"),
        ({"bend": range(200), "seed": range(200)}, {}, "more than 10,000 cells"),
        ({"failed": [1]}, {}, "name of a column"),
        ({"bent": [1]}, {}, "cell bent=1: `design` failed: TypeError"),
        ({"bend": [1.0]}, {"null": {"bend": 0}}, "lacks the null cell.*bend=0"),
        ({"bend": [1.0]}, {"null": {"bent": 0}}, "Did you mean 'bend'"),
        ({"bend": [1.0]}, {"truth": [1, 2]}, "has 2 value"),
        ({"bend": [1.0], "seed": [0, -1]}, {}, "cell bend=1.0, seed=-1: seed must be"),
    ],
)
def test_a_mistake_is_refused_before_any_cell_runs(cells, options, words, tmp_path):
    with pytest.raises(jd.InputError, match=words):
        grid(cells, checkpoint=tmp_path, **options)
    assert not list(tmp_path.iterdir())


def run(path, *flags):
    ran = CliRunner().invoke(app, ["run", str(path), "--json", *flags], catch_exceptions=False)
    assert ran.exit_code == 0, ran.stderr
    return json.loads(ran.stdout)["studies"]


def test_a_config_has_a_grid_rivals_and_a_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(
        "import jax\nfrom configs import designs\n"
        "def logit(n, d, bend): return designs.logit(n, d, lambda x: bend * designs.product(x))\n"
        "def coin(key, y, x, theta): return jax.random.uniform(key)\n"
    )
    found = run(shutil.copy(FIXTURES / "study-1-grid.toml", "."), "--report", "study.html")
    expected = whole().table.loc[0]
    for name in ("bend", "rejection_rate", "adjusted_power", "bias[x1]"):
        assert found[1][name] == expected[name]
    assert len(found[1]["rivals"]["coin"]) == 32
    assert "Size-adjusted power" in (tmp_path / "study.html").read_text("utf-8")


def test_a_configs_checkpoints_keep_their_released_names(tmp_path):
    shutil.copy(ROOT / "configs/designs.py", tmp_path)
    path = tmp_path / "progress/logit-100-2-f2cdd5a7.jsonl"
    (config := tmp_path / "study.toml").write_text(
        'designs = ["designs.py:logit"]\nn = [100]\nd = [2]\nreps = 32\nn_boot = 99\n'
        'checkpoint = "progress"\n'
    )
    (found,) = run(config)
    assert list((tmp_path / "progress").iterdir()) == [path]
    assert np.isfinite(found["thetas"]).all()
