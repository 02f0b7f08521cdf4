"""A design that cannot give a variance says so, and never reports a zero standard error."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from complex_samples import (
    METHODS,
    build_multistage_design,
    generate_multistage_frame,
    get_sampled_psus,
)
from frames import build_linked_design, generate_sampled_frame

import dfsurvey as dfs

# Thin data also cause other warnings than the one that each test expects.
pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")

FIRST, LAST = get_sampled_psus()[0], get_sampled_psus()[-1]
FUNCTIONS = {
    "svymean": lambda design, method: dfs.svymean("~ y", design, method),
    "svyratio": lambda design, method: dfs.svyratio("~ y", "~ z", design, method),
    "svyquantile": lambda design, method: dfs.svyquantile("~ y", design, 0.5, method),
    "svyciprop": lambda design, method: dfs.svyciprop("~ b", design, method),
    "svyglm": lambda design, method: dfs.svyglm("y ~ x", design, method),
    "svyttest": lambda design, method: dfs.svyttest("y ~ b", design, method),
    "svysolve": lambda design, method: dfs.svysolve(lambda t, d: d["y"] - t, design, 0, method),
}


def assert_no_variance(result):
    assert result.bse.isna().all()
    assert np.isnan(result.conf_int()).all(axis=None)


def test_design_single_psu_raises():
    frame = generate_multistage_frame()
    with raises_error("lonely_psu"):
        build_linked_design(
            frame.assign(in_prob=frame["in_prob"] & (frame["psu"] == FIRST)), ids="psu"
        )


@pytest.mark.parametrize("rule", ["fail", "remove", "certainty", "average"])
def test_design_only_lonely_psus_raises(rule):
    with raises_error("lonely_psu"):
        build_linked_design(generate_multistage_frame(), strata="psu", ids="psu", lonely_psu=rule)


@pytest.mark.parametrize(
    ("kind", "method"), [("clusters", "P"), ("jackknife", "P"), ("clusters", "Eff-sieve")]
)
@pytest.mark.parametrize("function", FUNCTIONS)
def test_domain_in_one_psu_has_no_variance(function, kind, method):
    with warns_finding("thin_domain"):
        assert_no_variance(
            FUNCTIONS[function](build_multistage_design(kind).subset(f"psu == {FIRST}"), method)
        )


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-adaptive"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_domain_without_survey_rows_has_no_estimate(function, method):
    with warns_finding("empty_domain"):
        result = FUNCTIONS[function](build_multistage_design().subset("not in_prob"), method)
    assert_no_variance(result)
    assert result.params.isna().all()


@pytest.mark.parametrize("method", METHODS)
def test_svyby_thin_domain_alone_has_nan_standard_error(method):
    with warns_finding("thin_domain"):
        result = dfs.svyby("~ y", f"~ I(psu == {FIRST})", build_multistage_design(), method=method)
    assert result.bse[False] > 0
    assert np.isnan(result.bse[True])


@pytest.mark.parametrize("method", METHODS)
def test_domain_with_zero_df_has_nan_pvalue(method):
    design = build_multistage_design().subset(f"psu == {FIRST} or psu == {LAST}")
    assert dfs.degf(design) == 0
    with warns_finding("no_degrees_of_freedom"):
        assert np.isnan(dfs.svyttest("y ~ b", design, method).pvalue)
    with warns_finding("no_test"):
        assert np.isnan(dfs.svychisq("~ b + s", design, method).pvalue)


def evaluate_two_means(theta, data):
    error = data["y"].to_numpy()[:, None] - theta
    return error * np.column_stack([data["few"], 1 - data["few"]])


ONE_ROW = generate_multistage_frame().query("in_prob and not in_nonprob")["id"].iloc[0]


@pytest.mark.parametrize("method", ["P", "Eff-sub"])
@pytest.mark.parametrize(
    ("kind", "few"),
    [
        ("clusters", f"psu == {FIRST}"),
        ("jackknife", f"psu == {FIRST}"),
        ("strata", f"id == {ONE_ROW}"),
    ],
)
@pytest.mark.parametrize("function", ["svyglm", "svyratio", "svysolve"])
def test_parameter_from_one_psu_has_no_variance(function, kind, few, method):
    design = build_multistage_design(kind).update(few=f"1 * ({few})")
    with warns_finding("unsupported_coefficient" if function == "svyglm" else "single_unit"):
        if function == "svyglm":
            result = dfs.svyglm("y ~ I(1 - few)", design, method)
        elif function == "svyratio":
            result = dfs.svyratio("~ I(y * few)", "~ few + z", design, method)
        else:
            result = dfs.svysolve(evaluate_two_means, design, [0, 0], method)
    assert np.isnan(result.bse.iloc[0])
    assert result.bse.iloc[1] > 1e-4


def test_subsampled_cluster_has_second_stage_variance():
    design = build_multistage_design("stages").update(few=f"1 * (psu == {FIRST})")
    expected = dfs.svymean("~ y", design.subset("few == 1"), "P").bse["y"]
    fit = dfs.svyglm("y ~ I(1 - few)", design, "P")
    assert fit.bse["Intercept"] == pytest.approx(expected)


POOLING_METHODS = ["P-AUG", "Eff-sub", "Eff-sieve", "Eff-DML", "Eff-adaptive"]


@pytest.mark.parametrize("augment", [None, "~ 0"])
@pytest.mark.parametrize("method", POOLING_METHODS)
def test_event_absent_from_domain_has_no_variance(method, augment):
    frame = generate_sampled_frame()
    low = frame[frame["x"] < -1]
    top = low.loc[low["in_prob"] | low["in_nonprob"], "y"].max()
    design = build_linked_design(frame).update(
        event=f"1 * (y > {top})", size=f"cut(y, c(-9, 1, {top}, 9))"
    )
    part, options = design.subset("x < -1"), {"method": method, "augment": augment}
    for function, formulas in [
        (dfs.svytotal, ["~ event"]),
        (dfs.svyratio, ["~ event", "~ y"]),
        (dfs.svymean, ["~ event"]),
    ]:
        with warns_finding("constant_outcome"):
            result = function(*formulas, part, **options)
        assert_no_variance(result)
    assert result.params["event"] == 0

    shares = dfs.svyby("~ size", "~ I(x < -1)", design, **options)
    assert shares.bse.isna().tolist() == [False] * 5 + [True]
    assert shares.params.iloc[-1] == 0
    assert shares.params.iloc[3:].sum() == pytest.approx(1)


@pytest.mark.filterwarnings("error::dfsurvey.errors.DFSurveyWarning")
def test_domain_defining_variable_has_zero_variance():
    shares = dfs.svymean("~ s", build_linked_design(generate_sampled_frame()).subset("s == 'u'"))
    assert_close([*shares.params, *shares.bse], [1, 0, 0, 0], atol=1e-12)
