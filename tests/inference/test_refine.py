import pickle
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxdpro as jd
from jaxdpro._options import Options
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.diagnosis.terms import Term
from jaxdpro.inference.refinement.drafts import Draft, proposals
from jaxdpro.inference.refinement.search import Search, _is_separated, objection_to, terms_added
from tests.helpers import INIT, frame, logit_data, propensity

DATA = frame()
FORMULA = "y ~ a + b + c"
NOISE = np.random.default_rng(5).normal(size=250)


def refined(y, formula=FORMULA, data=DATA, **options):
    return jd.refine(jd.fit(jd.Linear(), formula, data.assign(y=y)), **options)


def test_a_product_and_a_square_are_recovered_in_a_formula_that_others_can_read():
    data = DATA.assign(y=DATA.a * DATA.b + 0.7 * DATA.c**2 + NOISE)
    result = pickle.loads(pickle.dumps(refined(data.y)))
    assert set(result.steps.term) == {"a:b", "I(c ** 2)"}
    assert result.formula.startswith(f"{FORMULA} + ")
    assert result.fit.loglik == pytest.approx(smf.ols(result.formula, data).fit().llf)
    assert result.pvalue == jd.diagnose(result.fit, condition_on=["a", "b", "c"]).pvalue > 0.05
    assert "follows a search" in result.to_dict()["verdict"]
    short = refined(data.y, max_terms=1)
    assert (len(short.steps), short.pvalue <= 0.05) == (1, True)
    assert "max_terms is reached" in short.to_dict()["verdict"]


def test_a_spline_takes_the_place_of_its_line_and_predicts_past_the_data():
    data = DATA.assign(y=2 * np.sin(2.5 * DATA.a) + NOISE)
    result = refined(data.y)
    assert (result.steps.term[0][:5], result.steps.replaces[0]) == ("cr(a,", "a")
    assert result.fit.notes == ()
    assert result.fit.loglik == pytest.approx(smf.ols(result.formula, data).fit().llf)
    assert np.isfinite(result.fit.predict(data.assign(a=9.0))).all()


def test_true_models_are_left_alone(reps):
    fits = [
        jd.fit(jd.Linear(), FORMULA, DATA.assign(y=y))
        for y in np.random.default_rng(0).normal(size=(reps, 250))
    ]
    results = [jd.refine(fit, n_boot=199) for fit in fits]
    same = [r.fit is fit and r.formula == FORMULA for r, fit in zip(results, fits, strict=True)]
    assert np.mean(same) >= 0.9


def test_a_factor_enters_whole_on_the_same_rows_with_their_weights_and_clusters():
    data = DATA.assign(k=np.array(list("xyz"))[DATA.level], school=np.arange(250) // 2)
    data = data.assign(y=2 * data.b * (data.k == "y") + NOISE, b=data.b.mask(data.index < 3))
    data, options = data.sort_values("c"), {"weights": "w", "clusters": "school"}
    with pytest.warns(jd.JaxdproWarning, match="Dropped 3"):
        result = jd.refine(jd.fit(jd.Linear(), "y ~ b + k", data, **options))
        again = jd.fit(jd.Linear(), result.formula, data, **options)
    assert result.formula == "y ~ b + k + b:k"
    assert np.allclose(result.fit.table, again.table)


def test_it_does_not_step_into_separation():
    p, q = np.arange(250) % 2, np.arange(250) // 2 % 2
    t = np.where(p > q, 0, np.where(p < q, NOISE > 0.8, NOISE > -0.3))
    fit = jd.fit(jd.Logit(), "t ~ p + q + a", DATA.assign(t=t, p=p, q=q))
    result = jd.refine(fit)
    assert jd.diagnose(fit).table.term[0] == "p:q"
    assert "p:q" not in result.formula
    assert "Passed over p:q. It would bring separation." in result.to_dict()["notes"]


def test_a_square_that_makes_some_rows_certain_is_no_separation():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"age": generator.integers(16, 76, 1000), "z": generator.normal(size=1000)})
    data["t"] = generator.logistic(size=1000) < 0.5 * data.z - 0.012 * (data.age - 28) ** 2
    with pytest.warns(jd.JaxdproWarning, match="probability of 0 or 1"):
        line, curve = (jd.fit(jd.Logit(), f"t ~ z + {f}", data) for f in ("age", "age + I(age**2)"))
        result = jd.refine(line, n_boot=199)
    assert objection_to(inside(curve), inside(line)) is None
    assert (len(result.steps), result.pvalue > 0.05) == (1, True)
    assert "Passed over" not in str(result)


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize(
    ("model", "outcome", "at_end"),
    [
        (jd.Logit(), "t", 1),
        (jd.OrderedLogit(), "level", 2),
        (jd.MultinomialLogit(), "level", 1),
        (jd.Poisson(), "level", 0),
    ],
)
def test_the_check_of_separation_tells_a_cell_with_one_exception(model, outcome, at_end):
    data = DATA.assign(cell=DATA.index < 20)
    data[outcome] = data[outcome].mask(data.cell, at_end)
    assert _is_separated(inside(jd.fit(model, f"{outcome} ~ a + b + cell", data)))
    data.loc[:2, outcome] = [0, 1, data[outcome].max()]
    assert not _is_separated(inside(jd.fit(model, f"{outcome} ~ a + b + cell", data)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize("seed", range(3))
def test_each_step_widens_the_model_and_only_standing_terms_are_counted(seed):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(generator.normal(size=(600, 2)), columns=["a", "b"])
    data["y"] = 3 * np.sin(2 * data.a) * np.cos(2 * data.b) + 0.3 * generator.normal(size=600)
    fitted = inside(jd.fit(jd.Linear(), "y ~ a + b", data))
    with jax.enable_x64():
        search = Search(fitted, np.ones(600, bool), Options(n_boot=199))
        steps = search.run(Draft.of(fitted.design), 4)
    for values in ([len(s.fitted.names) for s in steps], [s.fitted.loglik for s in steps]):
        assert (np.diff(values) > 0).all()
    added = [term for step in steps for term in step.change.added]
    assert len(added) == len(set(added))
    standing = set(steps[-1].draft.terms) - {("a",), ("b",)}
    without_knots = {re.sub(r"^(abs\(.*) [+-] [\d.]+\)$", r"\1", ":".join(t)) for t in standing}
    assert terms_added(steps) == len(without_knots)


def test_the_holdout_is_never_seen_and_gives_the_pvalue():
    from jaxdpro.inference.refinement.result import _held_out

    data, clusters = DATA.assign(y=2 * DATA.a * DATA.b + NOISE), np.arange(250) // 2
    fit = jd.fit(jd.Linear(), FORMULA, data, clusters=clusters)
    held, result = _held_out(inside(fit).design, 0.5, 0), jd.refine(fit, holdout=0.5)
    assert (held[::2] == held[1::2]).all()
    check = jd.fit(jd.Linear(), result.formula, data[held], clusters=clusters[held])
    assert result.pvalue == jd.diagnose(check, condition_on=["a", "b", "c"]).pvalue
    assert (result.fit.n, "follows a search" in str(result)) == (250, False)
    spoilt = data.assign(y=data.y + 5 * held * data.c**2)
    other = jd.refine(jd.fit(jd.Linear(), FORMULA, spoilt, clusters=clusters), holdout=0.5)
    assert (other.steps.equals(result.steps), other.pvalue < 0.01) == (True, True)


def design_of(formula, data):
    from jaxdpro.data.design import make_design

    def shift(values):
        return values + 10

    return make_design(formula, data, None, None, discrete=False)


@pytest.mark.parametrize(
    ("right", "columns", "first", "last"),
    [
        ("`my a` + class", (0, 1), "`my a` + class + `my a`:`class`", None),
        ("a + I(a**2) + b", (1,), "y ~ I(a ** 2) + b + cr(a, df=4,", "cr(a, df=12,"),
        (
            "bs(a, df=4) + b + offset(c)",
            (2,),
            "+ I(a ** 2)",
            "b + cr(a, df=12, constraints='center') + offset(c)",
        ),
        ("np.log(shift(a)) + {b + c}", (0, 1), "np.log(shift(a)):{b + c}", None),
        ("{b + c} + a", (0,), "I(I(b + c) ** 2)", "y ~ a + cr(I(b + c), df=12,"),
        (
            "a + b + C(level)",
            (0, 1, 3),
            "+ a:b:C(level)",
            "a:b + a:C(level) + b:C(level) + a:b:C(level)",
        ),
        ("a*g", (2,), "y ~ g + cr(a, df=2,", "cr(a, df=5, constraints='center'):g"),
        ("years + b", (0,), "I(years ** 2)", "cr(years, knots=[11, 12, 13], "),
    ],
)
def test_each_proposal_is_a_formula_of_full_rank(right, columns, first, last):
    data = DATA.assign(**{"my a": DATA.a, "class": DATA.b}, years=(12 + DATA.c).round())
    design = design_of(f"y ~ {right}", data)
    draft = Draft.of(design)
    drafts = [draft.after(change) for change in proposals(Term("", columns), design.columns, draft)]
    assert first in drafts[0].formula
    assert (last or first) in drafts[-1].formula
    x = np.column_stack([np.ones(250), drafts[-1].evaluated().regressors])
    assert np.linalg.matrix_rank(x) == x.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: jd.fit(jd.Logit(), y=logit_data()[0], x=logit_data()[1]), {}, "cannot be refined"),
        (lambda: jd.from_predictions(DATA.y, DATA.a, DATA.b), {}, "cannot be refined"),
        (
            lambda: jd.fit(jd.Propensity(propensity, INIT), "t ~ a + b + c", DATA),
            {},
            "no coefficient",
        ),
        (lambda: jd.fit(jd.Logit(), "t ~ a + b + c", DATA, theta=[0, 0.4, 0.4, 0.4]), {}, "given"),
        (lambda: jd.fit(jd.Linear(), FORMULA, DATA), {"holdout": 30}, "share from 0"),
        (lambda: jd.fit(jd.Linear(), FORMULA, DATA), {"holdout": 0.001}, "hold out 0 of the 250"),
        (lambda: jd.fit(jd.Linear(), FORMULA, DATA), {"max_terms": -1}, "max_terms"),
    ],
)
def test_refusals(make, options, words):
    with warnings.catch_warnings(action="ignore"), pytest.raises(jd.InputError, match=words):
        jd.refine(make(), **options)


def test_a_function_that_has_changed_since_the_fit_is_refused():
    power = [1]

    def bent(values):
        return values ** power[0]

    fit = jd.fit(jd.Linear(), "y ~ bent(a) + b + c", DATA)
    power[0] = 2
    with pytest.raises(jd.InputError, match="has changed since"):
        jd.refine(fit)
