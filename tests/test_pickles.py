"""Pickled results of every format keep opening, and still answer as they did."""

import itertools
import json
import pickle
import subprocess
import sys
import zipfile
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.conditioning import dynamic_panel, rate_model
from jaxdpro import _pickles
from tests import golden, stored_results
from tests.helpers import FIXTURES, INIT, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
ARCHIVES = sorted(FIXTURES.glob("pickles-*.zip"))
LATER = [
    (FIXTURES / f"{archive}.zip", name)
    for archive, results in stored_results.IN_ARCHIVE.items()
    for name in results
]


def stored(path, member):
    with zipfile.ZipFile(path) as archive:
        return archive.read(member)


def assert_answers(ask, result, path, name, outdated=()):
    expected = json.loads(stored(path, f"{name}.json"))[ask.__name__]
    found = golden.numbers(ask(result))
    assert found.keys() == expected.keys()
    for what in expected.keys() - outdated:
        assert_allclose(found[what], expected[what], rtol=1e-5, atol=1e-12, err_msg=what)


def test_every_format_and_every_kind_of_result_has_a_fixture():
    formats = range(_pickles.PICKLE_FORMAT + 1)
    assert [path.stem for path in ARCHIVES] == [f"pickles-{version}" for version in formats]
    kinds = {type(pickle.loads(stored(ARCHIVES[0], f"{n}.pickle"))) for n in stored_results.RESULTS}
    kinds |= {type(pickle.loads(stored(path, f"{name}.pickle"))) for path, name in LATER}
    public = (getattr(jd, name) for name in jd.__all__)
    assert {kind for kind in public if hasattr(kind, "to_dict")} <= kinds


@pytest.mark.parametrize(
    ("path", "name"),
    [
        *itertools.product(ARCHIVES, stored_results.RESULTS),
        *LATER,
    ],
    ids=lambda value: getattr(value, "stem", value),
)
def test_a_stored_result_opens_whole_and_can_be_stored_again(path, name):
    result = pickle.loads(stored(path, f"{name}.pickle"))
    again = pickle.loads(pickle.dumps(result))
    for loaded in (result, again):
        assert_answers(stored_results.stored_numbers, loaded, path, name)
    if hasattr(result, "to_dict"):
        assert (again.to_dict(), repr(again)) == (result.to_dict(), repr(result))


@pytest.mark.system
@pytest.mark.parametrize(
    ("path", "name"),
    [
        *itertools.product(ARCHIVES, stored_results.RESULTS),
        *((FIXTURES / "later-pickles-3.zip", name) for name in stored_results.OF_THE_CORE),
    ],
    ids=lambda value: getattr(value, "stem", value),
)
@pytest.mark.usefixtures("released_calibration")
def test_a_stored_result_is_tested_plotted_and_refitted(path, name, monkeypatch):
    result = pickle.loads(stored(path, f"{name}.pickle"))
    with monkeypatch.context() as patch:
        if name == "offset" and path in ARCHIVES[:2]:  # their tests conditioned on the offset
            patch.setattr(jd, "spec_test", partial(jd.spec_test, condition_on=["a", "b", "c"]))
        # An oblique test's draws had a higher floor.
        outdated = ["pvalue", "draws"] if name == "statsmodels" and path in ARCHIVES[1:] else []
        assert_answers(stored_results.computed_numbers, result, path, name, outdated)
    if name == "own propensity" and stored(path, "jax.txt").decode() != jax.__version__:
        try:
            result.predict(golden.DATA)
            stored_results.refitted_numbers(result)
        except jd.InputError as error:  # its trace may differ, so that it cannot be checked
            assert "JAX or Python is of another version" in str(error)
            return
    assert_answers(stored_results.refitted_numbers, result, path, name)


@pytest.mark.system
@pytest.mark.parametrize("name", ["event study", "cox", "random intercept", "spline"])
def test_a_stored_fit_of_a_later_family_is_tested_again(name):
    path = FIXTURES / "later-pickles-4.zip"
    result = pickle.loads(stored(path, f"{name}.pickle"))
    assert_answers(stored_results.computed_numbers, result, path, name)
    assert_answers(stored_results.refitted_numbers, result, path, name)


@pytest.mark.system
@pytest.mark.parametrize("name", ["formula", "diagnosis of a distribution", "batch"])
def test_an_old_pickle_opens_where_nothing_has_been_imported(name):
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    content = stored(ARCHIVES[0], f"{name}.pickle")
    printed = subprocess.check_output([sys.executable, "-c", code], input=content, cwd=ROOT)
    assert printed.decode().strip() == type(pickle.loads(content)).__name__


def test_a_new_pickle_names_the_loader_alone_and_survives_a_move():
    result = jd.spec_test(golden.FITS["logit"]())
    loader, (version, python, content) = result.__reduce__()
    assert (loader.__module__, loader.__name__) == ("jaxdpro._pickles", "load")
    moved = content.replace(b"inference.specification", b"somewhere.else_entirely")
    assert moved != content
    assert loader(version, python, moved).to_dict() == result.to_dict()
    with pytest.raises(jd.InputError, match="Upgrade jaxdpro"):
        loader(version + 1, python, content)


def test_a_function_from_another_python_is_never_run():
    model = jd.Regression(lambda theta, x: theta["a"] + x @ theta["b"], INIT)
    fit = jd.fit(model, "y ~ a + b + c", golden.DATA)
    loader, (version, python, content) = fit.__reduce__()
    assert_allclose(loader(version, python, content).predict(golden.DATA), fit.fitted)
    foreign = loader(version, (3, 0), content)
    assert np.array_equal(foreign.table, fit.table)
    with pytest.raises(jd.InputError, match="another version"):
        foreign.predict(golden.DATA)


@pytest.mark.slow
def test_an_adapters_model_that_holds_a_jax_function_still_predicts(births):
    from statsmodels.api import ZeroInflatedPoisson

    data = births.head(250)
    source = ZeroInflatedPoisson.from_formula("msmoke ~ mage + medu", data)
    fit = jd.from_statsmodels(source.fit(disp=0, maxiter=500))
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fit.fitted)


@pytest.mark.parametrize("name", ["rate model", "own instruments"])
def test_a_fit_that_1_1_0_tested_wrongly_is_tested_rightly_once_loaded(name):
    generator = np.random.default_rng(0)
    made = rate_model(generator, 0, 250, 1) if name == "rate model" else dynamic_panel(generator, 0)
    loaded = pickle.loads(stored(FIXTURES / "fits-1.zip", f"{name}.pickle"))
    if (
        name == "own instruments"
        and stored(FIXTURES / "fits-1.zip", "jax.txt").decode() != jax.__version__
    ):
        try:
            jd.spec_test(loaded)
        except jd.InputError as error:  # its trace may differ, so that it cannot be checked
            assert "JAX or Python is of another version" in str(error)
            return
    for test in (jd.spec_test, jd.diagnose):
        assert test(loaded, n_boot=199).pvalue == pytest.approx(test(made, n_boot=199).pvalue)
