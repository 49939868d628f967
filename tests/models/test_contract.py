"""A user's own subclass works wherever a built-in family does."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxdpro as jd
from jaxdpro._names import FAMILIES
from jaxdpro.cli.loading import read_model
from jaxdpro.cli.main import app
from tests.helpers import ROOT, frame, iv_data, iv_rho, logit_data

DATA = frame()
FORMULA = "t ~ a + b + c"


class OwnLogit(jd.TreatmentModel):
    outcome = "binary"

    def __init__(self):
        self.signs = np.array([-1.0, 1.0])  # an attribute that cannot be hashed

    def initial(self, columns, levels):
        return {"a": 0.0, "b": np.zeros(columns)}

    def index(self, theta, x):
        return theta["a"] + x @ theta["b"]

    def log_probabilities(self, theta, x):
        return jax.nn.log_sigmoid(self.signs * self.index(theta, x))

    def faults(self, theta, y, x):
        return {"A covariate is implausible.": jnp.abs(x) > 50}


@pytest.mark.slow
def test_a_subclass_gives_the_built_in_familys_results():
    own, built_in = (jd.fit(model, FORMULA, DATA) for model in (OwnLogit(), jd.Logit()))
    assert_allclose(own.covariance, built_in.covariance, rtol=1e-6)
    assert own.loglik == pytest.approx(built_in.loglik)
    for test in (jd.spec_test, jd.link_test):
        assert_allclose(test(own).draws, test(built_in).draws, rtol=1e-6)
    assert jd.diagnose(own).pvalue == jd.diagnose(built_in).pvalue
    ours, theirs = (jd.treatment_effects(fit, "y", n_boot=19).table for fit in (own, built_in))
    assert_allclose(ours, theirs, rtol=1e-3)
    assert "OwnLogit" in str(jd.spec_test(own))


def test_its_own_fault_is_an_error_in_a_fit_and_a_flag_in_a_batch(tmp_path):
    def sample(key):
        y, x = logit_data(np.asarray(jax.random.key_data(key)))
        x[0, 0] += 99 * y[0]
        return y, x

    with pytest.raises(jd.InputError, match="A covariate is implausible"):
        jd.fit(OwnLogit(), FORMULA, DATA.assign(a=DATA.a + 99))
    for _ in ("run", "resumed"):
        with pytest.warns(jd.JaxdproWarning, match="failed.*implausible"):
            own = jd.simulate(OwnLogit(), sample, reps=8, n_boot=199, checkpoint=tmp_path / "kept")
        assert set(own.reasons) == {None, "A covariate is implausible."}
    built_in = jd.simulate(jd.Logit(), sample, reps=8, n_boot=199)
    assert_allclose(own.pvalues[~own.failed], built_in.pvalues[~own.failed])


def test_a_subclass_in_the_users_file_on_the_command_line(tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    arguments = ["test", str(tmp_path / "data.csv"), FORMULA, "--model", f"{__file__}:OwnLogit"]
    (found,) = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)["results"]
    assert found["pvalue"] == jd.spec_test(jd.fit(jd.Logit(), FORMULA, DATA)).pvalue


@pytest.mark.slow
def test_residuals_alone_are_estimated_as_moments_are():
    class Demand(jd.Model):
        outcome = "any"

        def initial(self, columns, levels):
            return np.zeros(2)

        def residuals(self, theta, y, x):
            return iv_rho(theta, y, x)

    y, x = iv_data()
    ours, theirs = (jd.fit(model, y=y, x=x) for model in (Demand(), jd.Moments(iv_rho, [0, 0])))
    assert_allclose(jd.spec_test(ours).draws, jd.spec_test(theirs).draws)


def _family(parent=jd.Model, **members):
    return type("Mine", (parent,), {"initial": lambda self, d, levels: np.zeros(4), **members})()


def _mean(self, theta, x):
    return theta[0] + x @ theta[1:]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (_family(), "`predict` or `residuals`"),
        (_family(predict=_mean, outcome="binary"), "must subclass TreatmentModel"),
        (_family(predict=_mean, outcome="duration"), "Unknown outcome"),
        (_family(predict=_mean, outcome="count"), "must have `log_density`"),
        (_family(predict=lambda self, theta, x: x), "`predict` must return one number"),
        (_family(predict=_mean, parameter_names=lambda *given: ["a"]), "4 values, not 1"),
        (_family(jd.Poisson, predict=_mean), "still be fitted by the `loss` of Poisson"),
    ],
)
def test_a_breach_of_the_contract_is_named(model, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(model, FORMULA, DATA)


@pytest.mark.parametrize("name", FAMILIES)
def test_one_line_exports_a_family_and_names_it_on_the_command_line(name):
    assert type(read_model(name, 0.5, ROOT)) is getattr(jd, FAMILIES[name])
    pages = (ROOT / f"docs/{page}.md" for page in ("models", "distributions"))
    assert any(f"`{name}`" in page.read_text("utf-8") for page in pages)
