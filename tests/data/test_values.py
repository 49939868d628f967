"""A value survives the way in, from any kind of frame or file."""

import datetime
import decimal
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from jaxdpro.data.design import make_design
from jaxdpro.data.formula.filters import filter_rows
from tests.helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
DATA = frame()
LONG = 2 * 10**16


def design(formula, data, **options):
    return make_design(formula, data, None, None, discrete=False, **options)


def mixed_frame(seed):
    """Every kind of column, each with some nulls."""
    generator = np.random.default_rng(seed)
    hours = pd.to_timedelta(generator.integers(0, 9000, 250), "h")
    zone = generator.choice(["Asia/Tokyo", "America/New_York", "Australia/Adelaide"])
    columns = {
        "y": DATA.y,
        "a": generator.normal(size=250),
        "single": generator.integers(0, 5, 250).astype("float32") / np.float32(10),
        "small": pd.array(generator.integers(50, 120, 250), "Int8"),
        "text": generator.choice(["north", "South", "east"], 250),
        "rank": pd.Categorical.from_codes(generator.integers(0, 3, 250), ["a", "b", "c"]),
        "flag": pd.array(generator.random(250) < 0.5, "boolean"),
        "when": (pd.Timestamp("2022-01-01", tz="UTC") + hours).tz_convert(str(zone)),
        "day": [datetime.date(1600 + int(year), 1, 1) for year in generator.integers(0, 900, 250)],
        "span": hours[::-1],
        "price": [decimal.Decimal(int(cents)) / 100 for cents in generator.integers(1, 999, 250)],
        "home": pd.array(LONG + np.arange(250) // 2, "Int64"),
    }
    data = pd.DataFrame(columns).mask(generator.random((250, len(columns))) < 0.01)
    return data.assign(unused=[[1.0, 2.0]] * 250, record=[{"k": 1}] * 250)


@pytest.mark.parametrize("seed", range(4))
def test_pandas_arrow_polars_and_parquet_give_the_same_fit(seed, tmp_path):
    data = mixed_frame(seed)
    data.to_parquet(tmp_path / "pandas.parquet")
    pl.from_pandas(data).write_parquet(tmp_path / "polars.parquet")
    forms = [
        pd.read_parquet(tmp_path / "polars.parquet", dtype_backend="pyarrow"),
        pd.read_parquet(tmp_path / "pandas.parquet", dtype_backend="pyarrow"),
        pl.from_pandas(data),
        pl.scan_parquet(tmp_path / "pandas.parquet"),
        *(jd.read_data(tmp_path / f"{writer}.parquet") for writer in ("pandas", "polars")),
    ]
    right = "a + I(single > 0.2) + I(small**2) + text + flag + I(when.dt.hour) + day + span + price"
    formula = f"y ~ {right} + I(rank == 'b')"
    expected = jd.fit(jd.Linear(), formula, data, clusters="home")
    used = data.dropna()
    assert expected.to_dict()["clusters"] == used.home.nunique() > 100
    x = pd.DataFrame(design(formula, data, clusters="home").x)
    assert_array_equal(x[6], used.when.dt.hour)
    assert_array_equal(x[7], [(day - datetime.date(1970, 1, 1)).days for day in used.day])
    for form in forms:
        found = jd.fit(jd.Linear(), formula, form, clusters="home")
        pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-9)
        assert_allclose(expected.predict(form), expected.predict(data))
        with pytest.raises(jd.InputError, match="'record' holds lists or records"):
            design("y ~ record", form)


@pytest.mark.parametrize(
    "kind",
    [
        dict,
        pl.DataFrame,
        lambda c: pl.DataFrame(c).cast(pl.Int128),
        lambda c: pd.DataFrame(c, dtype=object),
    ],
)
def test_long_identifiers_stay_distinct_in_a_formula(kind):
    data = kind({"y": list(range(7)), "home": [None, *(LONG + row // 2 for row in range(6))]})
    assert design("y ~ C(home)", data).x.sum(0).tolist() == [2, 2]
    assert design(f"y ~ I(home == {LONG + 1})", data).x[:, 0].tolist() == [0, 0, 1, 1, 0, 0]
    assert_allclose(design("y ~ I(home**2)", data).x, 4e32)


@pytest.mark.parametrize(("dtype", "first"), [("float64", LONG), ("float32", 2 * 10**7)])
def test_identifiers_that_a_float_may_have_merged_get_a_note(dtype, first):
    for start, count in ((first, 1), (0, 0)):
        notes = design("y ~ a", DATA, clusters=(start + np.arange(250)).astype(dtype)).notes
        assert sum("may have been merged" in note for note in notes) == count


def test_far_dates_and_time_zones_are_read_from_files(tmp_path):
    days = [datetime.date(1600 + 300 * row, 1, 1) for row in range(25)]
    data = pd.DataFrame({"y": np.arange(25.0), "day": days})
    pyreadstat.write_sav(data, tmp_path / "d.sav")
    pyreadstat.write_dta(data, tmp_path / "d.dta")
    data.to_csv(tmp_path / "d.csv", index=False)
    for suffix in ("sav", "dta", "csv"):
        found = design("y ~ day + I(day.dt.year)", jd.read_data(tmp_path / f"d.{suffix}")).x
        right = [((day - datetime.date(1970, 1, 1)).days, day.year) for day in days]
        assert_array_equal(found, right)
    for zone in ("Asia/Tokyo", "Europe/Paris"):  # the second changes its offset in these hours
        when = pd.date_range("2022-03-26 12:00", periods=25, freq="h", tz=zone)
        data.assign(when=when).to_csv(tmp_path / "d.csv", index=False)
        found = design("y ~ I(when.dt.hour)", jd.read_data(tmp_path / "d.csv")).x
        assert_array_equal(found[:, 0], when.hour)


def test_an_old_stata_file_keeps_its_large_bytes_and_its_labels(tmp_path):
    header = struct.pack("<BBBBhi", 111, 2, 1, 0, 2, 4) + bytes(81 + 18) + bytes([251, 251])
    names = b"v".ljust(33, b"\0") + b"w".ljust(33, b"\0") + bytes(6) + 2 * b"%8.0g".ljust(12, b"\0")
    sets = bytes(33) + (name := b"said".ljust(33, b"\0")) + bytes(2 * 81 + 5)
    table = struct.pack("<6i", 2, 7, 0, 3, 0, 1) + b"no\0yes\0"
    rows = bytes([100, 0, 101, 1, 126, 1, 127, 0])
    labels = struct.pack("<i", len(table)) + name + bytes(3) + table
    (tmp_path / "old.dta").write_bytes(header + names + sets + rows + labels)
    found = jd.read_data(tmp_path / "old.dta")
    assert_array_equal(found.v, [100, 101, 126, np.nan])
    assert found.w.tolist() == ["no", "yes", "yes", "no"]


@pytest.mark.parametrize("version", [8, 10, 12, 13, 14, 15])
def test_each_stata_format_gives_a_column_its_own_labels(version, tmp_path):
    labels = {"b": {0: "no", 1: "yes"}, "c": {0: "low", 1: "high"}}
    data = pd.DataFrame(dict.fromkeys("abc", (0, 1)))
    pyreadstat.write_dta(data, tmp_path / "d.dta", version=version, variable_value_labels=labels)
    assert jd.read_data(tmp_path / "d.dta").iloc[1].tolist() == [1, "yes", "high"]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.1, 0.7, np.log(2)])
def test_rows_at_a_limit_that_float32_has_rounded_are_censored(limit):
    y, x = DATA.y.clip(lower=limit).to_numpy(), DATA[["a", "b", "c"]].to_numpy()
    found, right = (jd.fit(jd.Tobit(limit), y=v, x=x) for v in (y.astype("float32"), y))
    assert_allclose(found.theta, right.theta, rtol=1e-6)
    if limit == 0.1:
        stack = np.stack([y.astype("float32"), y])
        batch = jd.spec_test_batch(jd.Tobit(limit), stack, np.stack([x, x]), n_boot=19)
        assert batch.statistics[0] == pytest.approx(batch.statistics[1], rel=1e-5)


@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Grand total", "Summe"])
@pytest.mark.parametrize("first", ["g", "level"], ids=["among text", "among numbers"])
def test_a_row_of_totals_is_not_data(label, first, tmp_path):
    data = DATA[[first, "w", "y"]].round(2)
    whole = pd.concat([data, pd.DataFrame([{first: label, "w": data.w.sum()}])], ignore_index=True)
    whole.to_csv(tmp_path / "d.csv", index=False)
    whole.to_excel(tmp_path / "d.xlsx", index=False)
    for name in ("d.csv", "d.xlsx"):
        with pytest.warns(
            jd.JaxdproWarning, match="holds the sums of the others, and was left out"
        ):
            found = jd.read_data(tmp_path / name)
        assert found.to_numpy().tolist() == data.to_numpy().tolist()
    found = design("w ~ 1", whole)
    assert (found.n, "was left out" in found.notes[0]) == (250, True)


def test_a_last_row_that_only_may_be_a_total_stays_with_a_note():
    data = DATA[["w", "level"]].astype(float)
    whole = pd.concat([data, data.sum().to_frame("Total").T])
    assert design("w ~ level", whole).n == 250
    assert make_design(None, None, whole.w, whole[["level"]], discrete=False).n == 250
    for last, words in ((data.sum().to_frame(), "holds"), (data.mean().to_frame("Total"), "Total")):
        found = design("w ~ level", pd.concat([data, last.T]))
        assert (found.n, words in found.notes[0]) == (251, True)
    assert design("w ~ level", data.assign(brand=["Shell", "Total"] * 125)).notes == ()


def test_a_caret_is_a_power_or_says_that_it_is_not():
    data = DATA.assign(age=DATA.w + 40, p=DATA.a > 0, q=DATA.b > 0)
    found = design("y ~ C(age > 41) + I(age^2/100) + I(2^level) + I(age**13) + I(p ^ q)", data)
    right = [data.age > 41, data.age**2 / 100, 2**data.level, data.age**13.0, data.p != data.q]
    assert_allclose(found.x, np.column_stack(right).astype(float))
    assert "'I(p ^ q)' is an exclusive or" in found.notes[-1]
    assert sum("was read as a power" in note for note in found.notes) == 2
    assert design("y ~ C(level^2)", data).columns == ["C(level ** 2)[T.1]", "C(level ** 2)[T.4]"]
    assert filter_rows(data, "age^2 > 1700")[0].sum() == (data.age > 41).sum()
    with pytest.raises(jd.InputError, match="both a power and an exclusive or"):
        design("y ~ I((p ^ q) * age^2)", data)
