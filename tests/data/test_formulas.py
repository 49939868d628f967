"""A formula does what it says, or says why not."""

import datetime
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from jaxdpro.data.design import make_design
from jaxdpro.data.formula.filters import filter_rows
from jaxdpro.data.new_rows import read_new_rows
from tests.helpers import frame

DATA = frame().assign(
    age=lambda d: (40 + 9 * d.a).round(),
    h=lambda d: np.array(["p", "q", "r"])[d.level],
    day=lambda d: pd.Timestamp("2020-12-01") + pd.to_timedelta(d.index % 60, "D"),
)
DAYS = 18597 + DATA.index % 60
cutoff = 30


def design(formula, data=DATA, discrete=False, **options):
    return make_design(formula, data, None, None, discrete=discrete, **options)


def square(values):
    return values**2


def assert_columns(found, *expected):
    assert_allclose(found.x, np.column_stack(expected).astype(float), atol=1e-12)


ATOMS = [
    *("a", "b", "c", "w", "g", "h", "C(w)", "C(h, Treatment('q'))", "C(h, Sum)", "log(age)"),
    *("I(a > 0)", "center(b)", "poly(c, 2)", "bs(a, df=4)", "{a + b}", "Q('t')", "`c`"),
    *("C(w.replace(3, np.nan))", "np.where(a > 0, b, c)", "C(h, levels=['r', 'q', 'p'])"),
]


def generated(generator, depth):
    if not depth or generator.random() < 0.2:
        return str(generator.choice(ATOMS))
    operator = generator.choice([" + ", " + ", " + ", ":", "*", " - ", "/", "**"])
    right = "2" if operator == "**" else generated(generator, depth - 1)
    text = f"{generated(generator, depth - 1)}{operator}{right}"
    return f"({text})" if generator.random() < 0.5 else text


def test_generated_formulas_give_formulaics_matrix_or_a_message():
    generator, equal = np.random.default_rng(0), 0
    for _ in range(150):
        formula = f"y ~ {generated(generator, 2)}"
        try:
            ours = design(formula)
        except jd.InputError:
            continue
        if not ours.notes:
            theirs = formulaic.model_matrix(formula, DATA).rhs.drop(columns="Intercept")
            assert ours.columns == list(theirs.columns), formula
            assert_allclose(ours.x, theirs.to_numpy(float), err_msg=formula)
            equal += 1
    assert equal > 70


@pytest.mark.parametrize("term", ["age**2", "age^2", "age*age", "age:age", "(age)**2"])
def test_a_power_is_a_power(term):
    found = design(f"y ~ age + {term}")
    assert_columns(found, DATA.age, DATA.age**2)
    assert found.columns == ["age", "I(age ** 2)"]
    assert "was read as I(age ** 2)" in found.notes[0]


def test_powers_of_code_and_of_sums():
    assert_columns(design("y ~ log(age)^3:b"), np.log(DATA.age) ** 3 * DATA.b)
    crossed = design("y ~ (a + b)**2")
    assert_columns(crossed, DATA.a, DATA.b, DATA.a * DATA.b)
    assert crossed.notes == ()


@pytest.mark.parametrize(
    ("formula", "data", "note"),
    [
        ("y ~ a * (a + b)", DATA, "add I(a ** 2)"),
        ("y ~ a - b", DATA, "'b' was not in"),
        ("y ~ age - 18", DATA, "'18' was not in"),
        ("y ~ a + g", DATA[DATA.g == "north"], "'g' makes no column"),
        ("y ~ h.isin(['p', 'Q'])", DATA, "'Q', which no row has"),
        ("y ~ k", DATA.assign(k=DATA.age.astype(str) + " years"), "dummies"),
        ("y ~ k", DATA.assign(k=DATA.w.astype(str) + "%"), "enters as 2 dummies"),
        ("y ~ day", DATA, "days since 1970"),
    ],
)
def test_what_could_be_lost_gets_a_note(formula, data, note):
    assert note in " ".join(design(formula, data).notes)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y - a ~ b", r"write I\(y - a\)"),
        ("1 - t ~ b", r"write I\(1 - t\)"),
        ("y**2 ~ b", r"write I\(y\*\*2\)"),
        ("y ~ . - agee", "Did you mean 'age'"),
        ("y ~ a + np", "Unknown column 'np'"),
        ("y ~ a + square", "Unknown column 'square'"),
        ("y ~ I(age > cutoff)", "'cutoff' is a variable of yours"),
        ("y ~ I(a * DATA.b)", "'DATA' is a variable of yours"),
        ("y ~ sqare(a)", "Did you mean 'square'"),
        ("y ~ C(h, levels=['p', 'q'])", "'r', which its `levels` leave out"),
        ("y ~ I(h == 2)", "'h' is compared with 2"),
        ("y ~ I(w == '2')", "'w' is compared with '2'"),
        ("y ~ I(h == w)", "the numbers in 'w'"),
        ("y ~ I(a.mean())", "one value for each"),
        ("y ~ g:offset(a)", "interaction"),
        ("y ~ offset(g)", "numbers"),
    ],
)
def test_what_is_ambiguous_is_refused(formula, message):
    with pytest.raises(jd.InputError, match=message):
        design(formula)


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("C(w.replace(3, np.nan))", DATA.w < 3),
        ("w.map({1: 'x', 2: 'z'})", DATA.w < 3),
        ("w.replace(3, np.nan)", DATA.w < 3),
        ("pd.cut(w, [0, 1, 2])", DATA.w < 3),
    ],
)
def test_a_factor_that_is_missing_drops_its_rows(term, kept):
    found = design(f"y ~ {term}", weights="age")
    assert_array_equal(found.x[:, 0] == found.x.max(), DATA.w[kept] == 2)
    assert_array_equal([found.y, found.weights], [DATA.y[kept], DATA.age[kept]])
    assert f"Dropped {(~kept).sum()} of 250" in found.notes[0]


def test_recoding_keeps_the_order_of_the_levels():
    data = DATA.assign(h=pd.Categorical(DATA.h, ["r", "q", "p"]))
    assert_columns(design("y ~ h.replace('p', 'q')", data), DATA.h != "r")


def test_a_formula_may_fill_missing_values():
    holed = DATA.assign(a=DATA.a.mask(DATA.w == 1), g=DATA.g.mask(DATA.t == 1))
    found = design("y ~ a.fillna(0) + a.isna() + g.fillna('z')", holed)
    assert_columns(found, holed.a.fillna(0), DATA.w == 1, holed.g == "south", DATA.t)
    assert_allclose(read_new_rows(found.encoder, holed)[0], found.x)
    assert design("y ~ a.isna() + I(a > 0)", holed).n == (DATA.w != 1).sum()


@pytest.mark.parametrize(
    "name", ["class", "lambda", "in", "C", "Treatment", "np", "age.yrs", "a b"]
)
def test_ordinary_names(name):
    word = f"`{name}`" if " " in name else name
    formula = f"y ~ {word} + I({word}**2) + np.log(`{name}`.abs()) + C(g, Treatment('south'))"
    found = design(formula, DATA.rename(columns={"age": name}))
    assert_columns(found, DATA.age, DATA.age**2, np.log(DATA.age), DATA.g == "north")
    assert found.columns[:2] == [name, f"I({word} ** 2)"]


def test_a_name_in_another_case():
    upper = DATA.rename(columns=str.upper)
    found, exact = (design("y ~ a + I(age**2) + g", d, weights="w") for d in (upper, DATA))
    assert_array_equal(found.x, exact.x)
    assert found.columns == exact.columns
    assert design("y ~ . - b", upper[["Y", "A", "B"]]).columns == ["A"]
    with pytest.raises(jd.InputError, match="any of the columns 'AGE', 'Age'"):
        design("y ~ age", upper.assign(Age=1))


def test_the_callers_functions_are_seen_and_fixed():
    limit = 0

    def above(values):
        return values > limit

    found = make_design("y ~ above(a) + b.map(square)", DATA, None, None, discrete=False)
    assert_columns(found, DATA.a > 0, DATA.b**2)
    assert_allclose(read_new_rows(found.encoder, DATA[:5])[0], found.x[:5])
    limit = 0.1
    with pytest.raises(jd.InputError, match=r"'above\(a\)' no longer"):
        read_new_rows(found.encoder, DATA[:5])


def test_small_things_that_would_be_quietly_wrong():
    doses = np.array([0.1, 0.2, 0.3])[DATA.level]
    single = DATA.assign(dose=doses.astype("float32"))
    found = design("y ~ I(dose > 0.2) + dose.isin([0.1]) + exp10(c) + I(b.sort_values())", single)
    assert_columns(found, doses > 0.2, doses == 0.1, 10**DATA.c, DATA.b)
    assert filter_rows(single, "dose in [0.2] & dose < 1")[0].sum() == (doses == 0.2).sum()


@pytest.mark.parametrize("as_objects", [False, True])
def test_dates(as_objects):
    data = DATA.assign(day=DATA.day.dt.date) if as_objects else DATA
    found = design("y ~ day + I(day >= '2021-01-01') + I(day.dt.day)", data)
    assert_columns(found, DAYS, DATA.day.dt.year == 2021, DATA.day.dt.day)
    assert design("y ~ C(day)", data).columns[0] == "C(day)[T.2020-12-02]"
    assert data[filter_rows(data, "day < '2020-12-02'")[0]].index.tolist() == [0, 60, 120, 180, 240]
    noon = DATA.assign(k=[datetime.time(6 * w) for w in DATA.w])
    assert_columns(design("y ~ k", noon), DATA.w / 4)


def test_the_left_side_orders_the_treatment():
    listed = design("C(h, levels=['r', 'p', 'q']) ~ a", discrete=True)
    assert (listed.levels, listed.has_order) == (("r", "p", "q"), True)
    assert_array_equal(np.array(listed.levels)[listed.y], DATA.h)
    based = design("C(h, Treatment('q')) ~ a", discrete=True)
    assert (based.levels, based.has_order) == (("q", "p", "r"), False)
    assert design("C(t, Treatment(1)) ~ a", discrete=True).control.level == 1
    assert not design("C(h) ~ a", discrete=True).has_order


@pytest.fixture
def labelled(tmp_path):
    labels = {"w": {1: "white", 2: "black", 3: "other"}, "t": {0: "Yes", 1: "No"}}
    DATA.drop(columns="day").to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    return jd.read_data(tmp_path / "a.dta").sort_values("a").sort_index()


def test_a_labelled_column_compares_with_its_codes_and_its_labels(labelled):
    with warnings.catch_warnings(action="error"):
        found = design("t ~ I(w == 2) + w.isin([1, 3]) + I(w == 'other') + I(t * a)", labelled)
        kept = labelled[filter_rows(labelled, "w != 1 and w != 'other'")[0]]
    assert_columns(found, DATA.w == 2, DATA.w != 2, DATA.w == 3, DATA.t * DATA.a)
    assert_array_equal(found.y, DATA.t)
    assert (found.notes, set(kept.w)) == ((), {"black"})
