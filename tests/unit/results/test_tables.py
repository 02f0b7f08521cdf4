"""Summaries as text, HTML and LaTeX, and results in other packages' tables."""

import csv
import re
from html.parser import HTMLParser

import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import dfsurvey as dfs

SPECIAL_CHARACTERS = r"<b>a&b</b> 5%_$x$ \y{#}^~"
ESCAPED = (
    r"\textless{}b\textgreater{}a\&b\textless{}/b\textgreater{} 5\%\_\$x\$ "
    r"\textbackslash{}y\{\#\}\textasciicircum{}\textasciitilde{}"
)
INDEXES = [
    ["wage", "smsa[T.yes]"],
    pd.Index([1.0, 2.0], name="size"),
    pd.CategoricalIndex(["no", "yes"], name="smsa"),
    pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["region", "size"]),
]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_repr_lists_estimates_and_standard_errors(make_result):
    lines = [line.split() for line in repr(make_result()).splitlines()]
    assert lines == [
        ["mean", "SE"],
        ["wage", "600.00", "10.00"],
        ["education", "13.0000", "0.1000"],
    ]


def test_summary_lists_analysis_metadata(make_result):
    text = str(make_result().summary())
    for fact in [
        "Eff-sieve",
        "~ log(wage)",
        "1,000",
        "4,000",
        "150",
        "28,155",
        "40 PSUs",
        "wage > 0",
        "finite population",
        "0.500",
        "model is right",
        "p-value = 0.4",
        "Intercept",
        "A note",
    ]:
        assert fact in text


def test_summary_special_characters_are_escaped(make_result, make_comparison, make_inclusion_check):
    result = make_result([SPECIAL_CHARACTERS, "[0, 5)"], text=SPECIAL_CHARACTERS)
    for result_object in [
        result,
        make_comparison(SPECIAL_CHARACTERS, [SPECIAL_CHARACTERS, "[0, 5)"]),
        make_inclusion_check(SPECIAL_CHARACTERS),
    ]:
        summary = result_object.summary()
        assert SPECIAL_CHARACTERS in summary.as_text()
        assert any(SPECIAL_CHARACTERS in row for row in csv.reader(summary.as_csv().splitlines()))
        for page in map(Page, [summary.as_html(), result_object._repr_html_()]):
            assert SPECIAL_CHARACTERS in page.text
            assert "b" not in page.tags
        latex = summary.as_latex()
        assert ESCAPED in latex
        assert not re.search(r"(?<!\\)[%_$#]|[<>^~]|\\y|\\\\\s*\[", latex)


@pytest.mark.parametrize("estimate", [1.23456e-12, 1.23456e-5, -1.23456, 1.23456e9, -1.23456e15])
@pytest.mark.parametrize("precision", [1e-5, 0.03, 40])
def test_summary_extreme_scale_keeps_precision_and_width(make_result, estimate, precision):
    error = abs(estimate) * precision
    result = make_result(
        ["x", "long_" * 40], [estimate, 1], [error, 1], text="a + " * 50, statistic="coefficient"
    )
    lines = str(result.summary()).splitlines()
    assert max(map(len, lines)) <= 100
    fields = next(line for line in lines if line.startswith("x ")).split()
    assert float(fields[1]) == pytest.approx(estimate, rel=0, abs=error / 1000)
    assert float(fields[2]) == pytest.approx(error, rel=1e-3, abs=0)


def test_summary_long_text_wraps_at_ninety_columns(
    make_result, make_comparison, make_inclusion_check
):
    long = "a_long_name + " * 20
    for result_object in [
        make_result([long, "b"], text=long),
        make_comparison(long, [long, "b"]),
        make_inclusion_check(long),
    ]:
        assert max(map(len, str(result_object.summary()).splitlines())) <= 90


@pytest.mark.parametrize("names", INDEXES)
def test_summary_col_accepts_result(make_result, names):
    results = [make_result(names), make_result(names, (610, 12))]
    text = str(summary_col(results, stars=True, info_dict={"N": lambda r: r.nobs}))
    for expected_text in ["600.0000***", "(10.0000)", "610.0000***", "4850", "wage"]:
        assert expected_text in text


@pytest.mark.parametrize("names", INDEXES)
def test_maketables_accepts_result(make_result, names):
    from maketables import ETable

    results = [make_result(names), make_result(names, (610, 12))]
    if not isinstance(names[0], str):
        results = [result.rename() for result in results]
    table = ETable(results, coef_fmt="b:.2f \n (se:.2f)")
    for output in [table.make("tex"), table.make("gt").as_raw_html()]:
        for expected_text in ["600.00", "(10.00)", "610.00", "4,850", "wage"]:
            assert expected_text in output


def test_summary_mixed_precision_aligns_decimal_points(make_result):
    result = make_result(
        ["a", "b", "c"], [-600, 13, 52000], [10, 0.1, 2000], statistic="coefficient"
    )
    for text in [repr(result), result.summary().as_text()]:
        a, b, c = (line for line in text.splitlines() if line[:2] in ("a ", "b ", "c "))
        assert a.index(".") == b.index(".") == c.index("52000") + 5
        assert text.isascii()
    latex = result.summary().as_latex()
    assert r"\ensuremath{-}600.00\hphantom{0}\hphantom{0} " in latex
    assert r"52000\hphantom{.}" + r"\hphantom{0}" * 4 + " " in latex
    assert "-600.00\u2007\u2007<" in result._repr_html_()
    assert ",-600.00,10.00," in result.summary().as_csv()


@pytest.fixture(scope="module")
def real():
    """Real results of each kind, in which a level has an awkward name."""
    frame = dfs.datasets.wage_survey().iloc[::4]
    frame = frame.assign(area=frame["smsa"].map({"no": "a", "yes": "a<b & 50%_x"}))
    design = dfs.DualFrameDesign(frame, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p")
    return [
        dfs.svymean("~ area", design),
        dfs.svyglm("wage ~ area", design),
        dfs.svyby("~ wage", "~ area", design),
        dfs.svyby("~ wage", "~ area + parttime", design).rename(),
    ]


def test_table_makers_accept_fitted_results(real):
    from maketables import ETable

    for result in real:
        expected_text = f"{result.params.iloc[1]:.4f}"
        assert expected_text in str(summary_col([result]))
        assert expected_text in ETable([result], coef_fmt="b:.4f").make("tex").replace(",", "")
        summary = result.summary()
        assert "a<b & 50%_x" in summary.as_text()
        assert "a<b & 50%_x" in Page(summary.as_html()).text
        assert r"a\textless{}b \& 50\%\_x" in summary.as_latex()


def test_summary_col_accepts_t_test():
    frame = dfs.datasets.wage_survey()
    design = dfs.DualFrameDesign(frame, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p")
    test = dfs.svyttest("wage ~ smsa", design, "P")
    assert f"{test.estimate:.4f}" in str(summary_col([test]))


@pytest.mark.parametrize("text", ["=1+1", "+SUM(A1)", "-2+3", "@cmd", " =1", "\t=1", "\n=1"])
def test_as_csv_formula_label_is_escaped(make_result, make_comparison, make_inclusion_check, text):
    for result_object in [
        make_result([text, "b"], (-600, 13), text=text),
        make_comparison(text),
        make_inclusion_check(text),
    ]:
        cells = [
            cell
            for row in csv.reader(result_object.summary().as_csv().splitlines())
            for cell in row
        ]
        for cell in cells:
            if cell.lstrip().startswith(("=", "+", "-", "@")):
                assert float(cell) < 0


def test_html_math_delimiters_are_escaped(make_result):
    name = r"$a$ \(b\) <i>"
    table = pd.DataFrame({name: [1, 2, 4], "a": 1, "b": 0, "p": 0.1})
    design = dfs.DualFrameDesign(table, in_prob="a", in_nonprob="b", probs="p", inclusion=name)
    for result_object in [
        design.summary(),
        make_result([name, "b"]),
        make_result([name, "b"]).summary(),
    ]:
        html = result_object._repr_html_()
        assert name in Page(html).text
        assert not re.search(r"\$a|\\\(|<i>", html)


def test_summary_pvalue_note_names_null_hypothesis(make_result, make_comparison):
    ratio = " ".join(str(dfs.svycontrast(make_result(), "wage / education").summary()).split())
    for phrase in ["against zero", "'a / b = 1'", "against Eff-sub"]:
        assert phrase in ratio
    assert dfs.svycontrast(make_result(), "wage / education = 1").params.item() == pytest.approx(
        587 / 13
    )
    assert "An agreement p tests" in str(make_comparison())
