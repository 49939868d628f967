import pandas as pd

from jaxdpro.report import render
from jaxdpro.report.render import Document, Table, plain

HOSTILE = "<script>\x1b[31m|$\\input{x}_%"
TABLE = Table(HOSTILE, pd.DataFrame({HOSTILE: [HOSTILE], "pvalue": [1e-9]}))
DOCUMENT = Document(
    HOSTILE, HOSTILE, {"formula": HOSTILE}, [TABLE], {"reference": HOSTILE}, [HOSTILE]
)


def test_users_text_stays_text():
    for write in (render.text, render.html, render.markdown, render.latex):
        assert "\x1b" not in write(DOCUMENT)
    assert "<script>" not in render.html(DOCUMENT) + render.markdown(DOCUMENT)
    assert r"\textbar{}\$\textbackslash{}input\{x\}\_\%" in render.latex(DOCUMENT)
    assert r"\input" not in render.latex(DOCUMENT)
    rows = [line for line in render.markdown(DOCUMENT).splitlines() if line.startswith("|")]
    assert [row.replace(r"\|", "").count("|") for row in rows] == [3, 3, 3]


def test_values_are_strict_json():
    assert plain({1: (float("nan"), float("inf"), pd.DataFrame({"a": [2]}))}) == {
        "1": [None, None, [{"a": 2}]]
    }
