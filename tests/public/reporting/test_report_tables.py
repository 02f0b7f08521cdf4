"""Publication tables match the analysis functions, and escape their labels in every format."""

import io
import pickle

import docx
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from assertions import raises_error, warns_finding

import dfsurvey as dfs

MARKUP_LABELS = ["=1+1", "<b>", "50%", "a_b"]
FRAME = dfs.datasets.wage_survey()
ROW_INDEX = np.arange(len(FRAME))
FRAME = FRAME.assign(
    markup=np.array(MARKUP_LABELS)[ROW_INDEX % 4],
    incomplete=FRAME.experience.where(ROW_INDEX % 13 > 0),
    high_wage=FRAME.wage > 900,
    team=pd.Series(np.array(["a", "b", "c"])[ROW_INDEX % 3], FRAME.index).where(ROW_INDEX % 17 > 0),
)
PROB_SAMPLE = FRAME[FRAME.in_prob == 1]
DESIGN = dfs.DualFrameDesign(FRAME, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p")
CLUSTER_DESIGN = dfs.svydesign(
    data=PROB_SAMPLE.assign(psu=np.arange(len(PROB_SAMPLE)) // 25), ids="~psu", probs="~pi_p"
)
MODEL_OPTIONS = {"augment": "~ education + region", "inclusion": "~ education + smsa"}


@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
@pytest.mark.parametrize("method", ["P", "P-AUG", "Eff-sub", "Eff-sieve", "CLW", "DR"])
def test_svysummary_several_variables_equals_separate_analyses(method):
    names = ["wage", "parttime", "experience"]
    if method in ("P", "Eff-sub"):
        names.append("incomplete")
    table = dfs.svysummary(" + ".join(names), DESIGN, "~ region", method, **MODEL_OPTIONS)
    assert f"Method {method} assumes" in table.notes[0]
    for name, rows in table.tidy().groupby("variable"):
        overall = dfs.svymean(name, DESIGN, method, na_rm=True, **MODEL_OPTIONS)
        grouped = dfs.svyby(name, "~ region", DESIGN, method=method, na_rm=True, **MODEL_OPTIONS)
        assert np.allclose(rows.estimate, [*overall.params, *grouped.params])
        assert np.allclose(rows.std_error, [*overall.bse, *grouped.bse])


@pytest.mark.parametrize(("design", "method"), [(CLUSTER_DESIGN, "P"), (DESIGN, "Eff-sub")])
def test_svysummary_pvalues_equal_the_test_functions(design, method):
    options = {"method": method, "augment": "~0"} if design is DESIGN else {}
    tidy = dfs.svysummary("~ wage + markup + high_wage", design, "~ region", **options).tidy()
    pvalues = tidy.groupby("variable").p_value.first()
    for name in ("markup", "high_wage"):
        assert pvalues[name] == pytest.approx(
            dfs.svychisq(f"~ region + {name}", design, **options).pvalue
        )
    means = dfs.svyby("~ wage", "~ region", design, **options)
    tidy = dfs.svysummary("~ wage", design, "~ region", **options).tidy()
    assert tidy.p_value[0] == pytest.approx(means.test_equal().pvalue)
    ranks = dfs.svysummary("~ wage", design, "~ region", statistic="median", **options).tidy()
    assert ranks.p_value[0] == dfs.svyranktest("wage ~ region", design, **options).pvalue
    if method == "P":
        model = dfs.svyglm("wage ~ region", design)
        assert pvalues["wage"] == pytest.approx(dfs.regTermTest(model, "region").pvalue)
    pvalue = dfs.svysummary("~ experience", design, "~ smsa", **options).tidy().p_value[0]
    assert pvalue == pytest.approx(
        dfs.svyttest("experience ~ smsa", design, **options).pvalue, rel=1e-3
    )


def test_svysummary_missing_values_and_median_formats_counts_and_estimates():
    table = dfs.svysummary(
        "~ wage + incomplete",
        CLUSTER_DESIGN,
        "~ team",
        statistic={"wage": "median"},
        digits={"incomplete": 3},
    )
    frame = table.to_frame()
    team_rows = PROB_SAMPLE[PROB_SAMPLE.team == "b"]
    assert frame.loc[("n", ""), ["Overall", "b"]].tolist() == [
        str(len(PROB_SAMPLE)),
        str(len(team_rows)),
    ]
    assert frame.loc[("incomplete, mean (SE)", "Missing, n"), "b"] == str(
        team_rows.incomplete.isna().sum()
    )
    assert f"no group ({PROB_SAMPLE.team.isna().sum()} units)" in table.notes[0]
    mean = dfs.svymean("~ incomplete", CLUSTER_DESIGN, na_rm=True)
    expected = f"{mean.params.iloc[0]:.3f} ({mean.bse.iloc[0]:.3f})"
    assert frame.loc[("incomplete, mean (SE)", ""), "Overall"] == expected
    quartiles = dfs.svyquantile("~ wage", CLUSTER_DESIGN, [0.5, 0.25, 0.75]).params
    expected = "{:.0f} ({:.0f}, {:.0f})".format(*quartiles)
    assert frame.loc[("wage, median (Q1, Q3)", ""), "Overall"] == expected


def test_svysummary_different_methods_adds_method_column():
    frame = dfs.svysummary("~ wage + education", DESIGN, method={"wage": "P"}).to_frame()
    assert frame.Method.tolist()[-2:] == ["P", "Eff-sub"]


@pytest.mark.parametrize("percent", ["row", "column", "total"])
def test_svycrosstab_one_sample_equals_weighted_shares(percent):
    table = dfs.svycrosstab("~ team + region", CLUSTER_DESIGN, percent=percent, na_rm=True)
    normalize = {"row": "index", "column": "columns", "total": "all"}[percent]
    weights = {"values": 1 / PROB_SAMPLE.pi_p, "aggfunc": "sum", "normalize": normalize}
    rows = PROB_SAMPLE.dropna(subset="team")
    shares = pd.crosstab(rows.team, rows.region, **weights)
    assert np.allclose(table.estimates.params, shares.stack())
    assert list(table.estimates.params.index) == list(shares.stack().index)
    counts = pd.crosstab(rows.team, rows.region, margins=True)
    assert (table.to_frame().xs("n", axis=1, level=1).astype(int).to_numpy() == counts).all(
        axis=None
    )
    margin = table.tidy().query("row == 'Total'" if percent != "column" else "column == 'Total'")
    name = "team" if percent == "column" else "region"
    overall = dfs.svymean(name, CLUSTER_DESIGN.subset("!is.na(team)"))
    assert np.allclose(margin[["estimate", "std_error"]].T, [overall.params, overall.bse])


def test_svycrosstab_column_percentages_have_svyby_covariance():
    estimates = dfs.svycrosstab("~ smsa + region", DESIGN, percent="column").estimates
    grouped = dfs.svyby("~ smsa", "~ region", DESIGN)
    order = [0, 2, 4, 6, 1, 3, 5, 7]
    assert np.allclose(estimates.cov_params(), grouped.cov_params().iloc[order, order])
    assert np.allclose(estimates.conf_int(), grouped.conf_int().iloc[order])


def test_svysummary_suppressed_estimate_is_absent_from_every_format():
    design = CLUSTER_DESIGN.subset("ethnicity == 'afam'")
    marked, suppressed = (
        dfs.svysummary("~ wage", design, "~ region", digits=2, suppress=suppress)
        for suppress in (False, True)
    )
    value = marked.tidy().set_index("group").estimate["west"]
    assert marked.to_frame().west.iloc[-1].startswith(f"{value:.2f}")
    assert suppressed.to_frame().west.iloc[-1] == "*"
    assert "* Suppressed as unreliable: fewer than 30 rows." in suppressed.notes
    assert f"{value:.2f}" not in repr(suppressed) + suppressed.to_html() + suppressed.to_latex()
    for table in (marked, suppressed):
        table.to_excel(workbook := openpyxl.Workbook())
        assert any(value in row for row in workbook["Table"].values) == (table is marked)


def test_svycrosstab_empty_cell_shows_upper_bound():
    design = CLUSTER_DESIGN.subset("region != 'west' or markup != 'a_b'")
    row_count = len(PROB_SAMPLE.query("region == 'west' and markup != 'a_b'"))
    cell = dfs.svycrosstab("~ region + markup", design, counts=False).to_frame().loc["west", "a_b"]
    assert cell == f"0.0 (≤{100 * (1 - 0.025 ** (1 / row_count)):.1f})†"


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_not_given_are_read_from_the_file(tmp_path, suffix):
    data = pd.DataFrame({"sex": [1, 2] * 40, "age": np.arange(80.0), "w": 5.0})
    getattr(pyreadstat, f"write_{suffix}")(
        data,
        path := str(tmp_path / f"survey.{suffix}"),
        column_labels={"sex": "Sex at birth", "age": "Age in years"},
        variable_value_labels={"sex": {1: "Male", 2: "Female", 9: "Refused"}},
    )
    design = dfs.svydesign(data=path, ids="~1", weights="~w")
    assert list(dfs.svysummary("~ age + sex", design).to_frame().index[1:]) == [
        ("Age in years, mean (SE)", ""),
        ("Sex at birth, % (SE)", "Male"),
        ("Sex at birth, % (SE)", "Female"),
    ]
    table = dfs.svysummary("~ age", design, "~ sex", labels={"sex": ("Who", {2: "Women"})})
    assert list(table.to_frame().columns[1:3]) == ["Male", "Women"]
    assert " Who " in repr(table)
    table = dfs.svycrosstab("~ sex + I(age > 9)", design, labels={"sex": {2: "Women"}})
    assert list(table.to_frame().index) == ["Male", "Women", "Total"]


@pytest.mark.parametrize("function_name", ["svysummary", "svycrosstab"])
def test_export_labels_with_markup_are_escaped(function_name, tmp_path):
    labels = {"smsa": "=SUM(A1)\x07", "markup": "<i>"}
    table = getattr(dfs, function_name)(
        "~ smsa + markup", CLUSTER_DESIGN, labels=labels, title="=2 & <u>"
    )
    html, latex = table.to_html(), table.to_latex()
    assert "&lt;b&gt;" in html
    assert not any(tag in html for tag in ("<b>", "<i>", "<u>"))
    assert all(text in latex for text in [r"50\%", r"a\_b", r"\textless{}b\textgreater{}", r"2 \&"])
    table.to_excel(tmp_path / "t.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row]
    assert set(MARKUP_LABELS) <= {cell.value for cell in cells if cell.data_type == "s"}
    assert "f" not in {cell.data_type for cell in cells}
    table.to_docx(file := io.BytesIO())
    rows = [[cell.text for cell in row.cells] for row in docx.Document(file).tables[0].rows]
    assert set(MARKUP_LABELS) <= {text for row in rows for text in row}
    assert rows[-1][1:] == table.to_frame().iloc[-1].tolist()
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


def test_to_docx_wide_table_adds_landscape_section():
    dfs.svysummary("~ wage", CLUSTER_DESIGN).to_docx(report := docx.Document())
    dfs.svysummary("~ wage", CLUSTER_DESIGN, "~ region + smsa", spread="ci").to_docx(report)
    assert [section.page_width > section.page_height for section in report.sections] == [
        False,
        True,
        False,
    ]


def test_to_latex_long_table_uses_longtable():
    table = dfs.svysummary("~ factor(experience)", CLUSTER_DESIGN)
    assert "{longtable}" in table.to_latex()
    assert "{longtable}" not in table.to_latex(longtable=False)


@pytest.mark.parametrize(
    ("formula", "arguments", "code", "mentions"),
    [
        ("~ wage", {"labels": {"wge": "x"}}, "unknown_column", ["'wge'", "'wage'"]),
        ("~ wage", {"labels": "Wage"}, "invalid_type", ["labels", "'Wage'"]),
        ("~ wage", {"digits": -1}, "invalid_value", ["digits", "-1"]),
        ("~ wage", {"statistic": "mode"}, "invalid_value", ["'mode'", "'mean', 'median'"]),
        ("~ smsa", {"by": "~ smsa"}, "wrong_formula_shape", ["`by`"]),
    ],
)
def test_svysummary_invalid_argument_raises(formula, arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svysummary(formula, DESIGN, **arguments)


@pytest.mark.parametrize(
    ("formula", "arguments", "code", "mentions"),
    [
        ("~ smsa", {}, "wrong_formula_shape", ["~ smsa"]),
        ("~ team + smsa", {}, "missing_values", ["team", "na_rm=True"]),
        ("~ markup + smsa", {"percent": "cell"}, "invalid_value", ["'row', 'column'"]),
    ],
)
def test_svycrosstab_invalid_argument_raises(formula, arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svycrosstab(formula, DESIGN, **arguments)


def test_to_docx_wrong_suffix_raises(tmp_path):
    table = dfs.svysummary("~ wage", DESIGN)
    with raises_error("unsupported_format", mentions=[".docx", "table.pdf"]):
        table.to_docx(tmp_path / "table.pdf")


def test_svysummary_r_spelling_of_na_rm_overrides_the_default():
    with raises_error("missing_values", mentions="incomplete"):
        dfs.svysummary("~ incomplete", CLUSTER_DESIGN, **{"na.rm": False})


def test_tables_unlinked_samples_choose_default_method_per_variable():
    survey, panel = dfs.datasets.wage_samples()
    design = dfs.DualFrameDesign.from_samples(
        survey.eval("pay = 2 * wage"), panel, weights="weight"
    )
    rows = dfs.svysummary("~ wage + pay", design, "~ region").tidy().set_index("variable")
    for name, method in {"wage": "Eff-shrink", "pay": "P"}.items():
        assert set(rows.method[name]) == {method}
        grouped = dfs.svyby(name, "~ region", design, na_rm=True)
        assert np.allclose(rows.estimate[name].iloc[1:], grouped.params)
    shares = dfs.svycrosstab("~ region + smsa", design).estimates
    assert np.allclose(shares.params, dfs.svyby("~ smsa", "~ region", design).params)
    assert dfs.svycrosstab("~ I(pay > 900) + smsa", design, na_rm=True).estimates.method == "P"


def test_svysummary_contradicted_model_warns_once_and_adds_footnote():
    with warns_finding("disagreement") as records:
        table = dfs.svysummary("~ wage", DESIGN, "~ smsa", "CLW", inclusion="~ smsa")
    (record,) = records
    assert issubclass(record.category, dfs.InclusionModelWarning)
    assert str(record.message).startswith("For wage: CLW")
    assert "The estimates for wage may be biased" in table.notes[0]
