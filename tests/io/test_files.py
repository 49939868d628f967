import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxdpro as jd
from jaxdpro.data.design import make_design
from jaxdpro.data.formula.filters import filter_rows
from tests.helpers import write_xls

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
CLEAN = (
    "smokes,income,région\nYes,1234.5,Nord\nNo,20000.25,Süd\nYes,,Süd\nNo,-0.5,Nord\nYes,7,Süd\n"
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FROM_R = """"smokes" "income" "région"
"1" "Yes" 1234.5 "Nord"
"2" "No" 20000.25 "Süd"
"4" "Yes" NA "Süd"
"5" "No" -0.5 "Nord"
"9" "Yes" 7 "Süd"
"""
EXPECTED = pd.DataFrame(
    {
        "smokes": ["Yes", "No", "Yes", "No", "Yes"],
        "income": [1234.5, 20000.25, np.nan, -0.5, 7],
        "région": ["Nord", "Süd", "Süd", "Nord", "Süd"],
    }
)
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("20000.25", '"20,000.25"'),
    "european thousands": EUROPEAN.replace("1234", "1.234").replace("20000", "20\u00a0000"),
    "title": "Survey of 2020\n\n" + CLEAN,
    "title with a comma": "Survey, 2020\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNo", "\n\n,,\nNo") + "\n\n",
    "spaces": CLEAN.replace(",", " , "),
    "NA": CLEAN.replace(",,", ",NA,"),
    "dot": CLEAN.replace(",,", ",.,"),
    "case": CLEAN.replace("Yes,7", "yes ,7"),
    "accents and full stops": CLEAN.replace("7,Süd", "7,Su\u0308d."),
    "dollars": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.5", "($0.50)"),
    "euros": EUROPEAN.replace("1234,5", "1.234,50 €").replace("-0,5", "-0,50 €"),
    "percentages": CLEAN.replace("1234.5", "123450%")
    .replace("20000.25", "2000025 %")
    .replace("-0.5", "-50%")
    .replace("7", "700%"),
    "R": FROM_R,
    "R with tabs": FROM_R.replace(" ", "\t"),
    "R with decimal commas": FROM_R.replace(".", ","),
    "R without quotes": FROM_R.replace('"', ""),
    "delimiter after the header": CLEAN.replace("région", "région,"),
}


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jd.read_data(path, **options)


def assert_expected(found, expected=EXPECTED):
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, check_dtype=False)


@pytest.mark.parametrize("form", FORMS)
def test_text_forms_read_like_the_clean_file(form, tmp_path):
    assert_expected(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.xlsx", lambda frame, path: frame.to_excel(path, index=False, startrow=2)),
        ("a.parquet", lambda frame, path: frame.to_parquet(path)),
        ("a.dta", lambda frame, path: frame.to_stata(path, write_index=False, version=118)),
        ("a.sav", lambda frame, path: pyreadstat.write_sav(frame, str(path))),
        ("a.xpt", lambda frame, path: pyreadstat.write_xport(frame, str(path))),
        ("a.xls", write_xls),
    ],
)
def test_typed_formats(name, write, tmp_path):
    expected = EXPECTED.rename(columns={"région": "region"})
    write(expected, tmp_path / name)
    assert_expected(jd.read_data(tmp_path / name), expected)
    (zipped := tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    assert_expected(jd.read_data(zipped), expected)


WRITERS = {
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=117),
    "a.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "a.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_typed_format_is_believed(name, tmp_path):
    written = pd.DataFrame(
        {"code": ["NA", "a", "A", "null", None], "b": ["true", "false"] * 2 + ["true"]}
    )
    WRITERS[name](written, tmp_path / name)
    assert_expected(jd.read_data(tmp_path / name), written)


@pytest.mark.parametrize("name", list(WRITERS)[1:])
def test_the_encoding_reaches_every_format(name, tmp_path):
    WRITERS[name](pd.DataFrame({"town": ["QQQQ", "Brno"], "n": [1.0, 2]}), path := tmp_path / name)
    path.write_bytes(path.read_bytes().replace(b"QQQQ", "Łódź".encode("cp1250")))
    assert jd.read_data(path, encoding="windows-1250").town.tolist() == ["Łódź", "Brno"]


@pytest.mark.parametrize("name", ["a.xpt", "a.sav", "a.parquet", "a.xlsx", "a.csv"])
def test_dates_are_quantities(name, tmp_path):
    days = np.arange(30 if name == "a.csv" else 5)
    written = pd.DataFrame({"y": 1.0 * days, "day": pd.to_datetime(days, unit="D").date})
    others = {"a.xlsx": pd.DataFrame.to_excel, "a.csv": pd.DataFrame.to_csv}
    (WRITERS | others)[name](written, tmp_path / name)
    design = make_design("y ~ day", jd.read_data(tmp_path / name), None, None, discrete=False)
    assert design.x.tolist() == days[:, None].tolist()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y"])
def test_written_dates_are_read_unless_day_and_month_could_be_swapped(form, tmp_path):
    def column(days):
        return read(tmp_path, "y,day\n" + "".join(f"1,{day:{form}}\n" for day in days)).day

    days = pd.date_range("2020-01-01", periods=90)
    assert column(days).tolist() == days.tolist()
    assert (column(days[days.day <= 12]).dtype.kind == "M") == ("/" not in form)


def test_units_that_differ_are_not_numbers(tmp_path):
    found = read(tmp_path, "a,b,c\n$5,5%,(1)\n€5,0.05,(2)\n")
    assert found.to_numpy().tolist() == [["$5", "5%", "(1)"], ["€5", "0.05", "(2)"]]


def test_names_and_quotes_from_r(tmp_path):
    found = read(tmp_path, '"mpg" "says"\n"Fiat 128" 32.4 "a \\"b\\", c"\n"Volvo" 21.4 "d, e"\n')
    assert found.to_dict("list") == {
        "row name": ["Fiat 128", "Volvo"],
        "mpg": [32.4, 21.4],
        "says": ['a "b", c', "d, e"],
    }


def test_the_sheet_of_data_is_found(tmp_path):
    def write(**sheets):
        with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
            for name, sheet in sheets.items():
                sheet.to_excel(book, sheet_name=name, index=False)
        return tmp_path / "a.xlsx"

    notes = pd.DataFrame({"Notes": ["Collected in 2020."]})
    codebook = pd.DataFrame({"name": EXPECTED.columns, "meaning": ["daily", "euros", "of birth"]})
    with pytest.warns(jd.JaxdproWarning, match="'data' was read, and not 'notes', 'codebook'"):
        path = write(notes=notes, empty=pd.DataFrame(), data=EXPECTED, codebook=codebook)
        assert_expected(jd.read_data(path))
    with pytest.raises(jd.InputError, match="Choose one with `sheet`"):
        jd.read_data(write(first=EXPECTED, second=EXPECTED))


def test_stata_labels_give_the_order(tmp_path):
    labels = {"dose": {0: "none", 1: "low", 2: "high"}, "age": {99: "unknown"}}
    data = pd.DataFrame({"dose": [2, 0, 1], "age": [30, 99, 41]})
    data.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    with pytest.warns(jd.JaxdproWarning, match="'age'"):
        found = jd.read_data(tmp_path / "a.dta")
    design = make_design("dose ~ age", found, None, None, discrete=True)
    assert (design.levels, design.has_order) == (("none", "low", "high"), True)
    assert design.x[:, 0].tolist() == [30, 99, 41]
    assert found[filter_rows(found, "dose != 1")[0]].dose.tolist() == ["high", "none"]
    with pytest.raises(jd.InputError, match="'dose' is compared with 1"):
        filter_rows(found.astype({"dose": str}), "dose != 1")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-0.5", "unknown"), "row 5 holds the text 'unknown'"),
        ("smokes;income\nYes;1.234\nNo;980\n", "ambiguous: '1.234' in row 2"),
        (CLEAN.replace("1234.5", "1,234.5"), "Line 2 has 4 cells"),
        (CLEAN.replace("-0.5,Nord", "-0.5"), "Line 5 has 2 cells"),
        (CLEAN.replace("Nord", '"Nord', 1), "quote"),
        (CLEAN.replace("région", "income"), "2 columns named 'income'"),
        (CLEAN.replace("\nYes", "\n,euros,\nYes", 1), "row 2 holds the text 'euros'"),
        ("1,2\n3,4\n", "header"),
        ("smokes,income\n", "no rows"),
        ("", "empty"),
        pytest.param(FORMS["gzip"][:-9], "Cannot read", id="gzip cut short"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(content, message, tmp_path):
    with pytest.raises(jd.InputError, match=message):
        make_design("smokes ~ income", read(tmp_path, content), None, None, discrete=True)


def test_decimal_settles_an_ambiguity(tmp_path):
    assert read(tmp_path, "t;income\n1;1.234\n0;980\n", decimal=",").income.tolist() == [1234, 980]


def test_filter():
    kept, note = filter_rows(EXPECTED, "`région` == 'Süd' and income > 5")
    assert (EXPECTED.index[kept].tolist(), "2 of 5" in note) == ([1, 4], True)
