"""An ordinary table gives the answer of a clean one, or an error that names the cause."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design
from held_data import (
    FRAME,
    METHODS,
    NONPROB_ONLY,
    PROB_ONLY,
    SAMPLED,
    TRUTH,
    assert_results_close,
    compute_union_weights,
    compute_weighted_mean,
    ignore_false_positives,
    ignore_model_checks,
    parametrize_methods,
    replace_cells,
    run_basic_analyses,
)

import dfsurvey as dfs

pytestmark = ignore_model_checks
DESIGN = build_linked_design(FRAME)
ROW = np.arange(len(FRAME))


@cache
def compute_baseline(method):
    return dfs.svymean("~ y", DESIGN, method)


def assert_matches_baseline(design, formula="~ y"):
    for method in METHODS:
        assert_results_close(dfs.svymean(formula, design, method), compute_baseline(method))


@pytest.mark.parametrize(
    ("no", "yes", "dtype"),
    [
        (0, 1, "int8"),
        (0.0, 1.0, float),
        (0, 1, "Int64"),
        (False, True, "boolean"),
        (False, True, object),
        ("no", "yes", "category"),
        ("FALSE", "TRUE", "string"),
        (" n", "Y ", object),
    ],
)
def test_indicator_alternative_spellings_are_equivalent(no, yes, dtype):
    recoded = {
        n: FRAME[n].map({False: no, True: yes}).astype(dtype) for n in FRAME.filter(like="in_")
    }
    assert_matches_baseline(build_linked_design(FRAME.assign(**recoded)))


@pytest.mark.parametrize(
    ("frame", "code", "mentions"),
    [
        (FRAME.assign(in_prob=2 - FRAME.in_prob), "invalid_value", ["1,799 rows"]),
        (
            FRAME.assign(in_nonprob=np.where(ROW < 3, np.nan, FRAME.in_nonprob)),
            "invalid_value",
            ["3 rows"],
        ),
        (replace_cells("p", PROB_ONLY[:2], np.nan), "invalid_weights", ["'p'"]),
        (replace_cells("p", PROB_ONLY[:2], 0), "invalid_weights", ["probs"]),
        (FRAME.assign(p=100 * FRAME.p), "invalid_weights", ["weights="]),
    ],
)
def test_design_invalid_indicator_or_probability_raises(frame, code, mentions):
    with raises_error(code, mentions=mentions):
        build_linked_design(frame)


def test_design_without_probabilities_raises():
    with raises_error("missing_argument", mentions=["probs", "`, `", "` or `", "fpc"]):
        build_linked_design(FRAME, probs=None)


@pytest.mark.parametrize("method", ["P", "Eff-sub"])
def test_certainty_units_add_no_variance(method):
    sure = TRUTH.x > 1.5
    frame = TRUTH.assign(in_prob=TRUTH.in_prob | sure, p=TRUTH.p.mask(sure, 1))
    total = dfs.svytotal("~ y", build_linked_design(frame, pps="poisson", augment="~0"), method)
    random = frame[frame.in_prob & ~sure & ~(frame.in_nonprob & (method == "Eff-sub"))]
    assert total.bse["y"] ** 2 == pytest.approx(((1 - random.p) * (random.y / random.p) ** 2).sum())


@parametrize_methods
@ignore_false_positives
def test_estimate_take_all_stratum_is_exact(method):
    sure = TRUTH.g == "c"
    frame = TRUTH.assign(in_prob=TRUTH.in_prob | sure, size=TRUTH.groupby("g").x.transform("size"))
    design = build_linked_design(frame, probs=None, strata="g", fpc="size")
    means = dfs.svyby("~ y", "~ g", design, method=method)
    assert means.params["c"] == pytest.approx(TRUTH.y[sure].mean())
    assert means.bse["c"] < 1e-10 < means.bse["a"]


@pytest.mark.parametrize("factor", [1e-3, 1 / np.nanmean(1 / FRAME.p)])
def test_methods_scaled_weights_allow_only_p(factor):
    design = build_linked_design(FRAME.assign(w=factor / FRAME.p), probs=None, weights="w")
    assert_results_close(dfs.svymean("~ y", design, "P"), compute_baseline("P"))
    for method in ["P-AUG", "Eff-sub", "Eff-sieve", "DR"]:
        with raises_error(
            "method_not_applicable", mentions=["rescale=True", "population_size", "probs"]
        ):
            dfs.svymean("~ y", design, method)


def test_design_huge_weights_warns():
    frame = FRAME[SAMPLED].assign(p=FRAME.p / 1e6)
    with warns_finding("overlap_size"):
        design = build_linked_design(frame, augment=None)
    assert_results_close(run_basic_analyses(design, "P"), run_basic_analyses(DESIGN, "P"))
    expected = compute_weighted_mean(frame.y, compute_union_weights(frame))
    assert dfs.svymean("~ y", design, "Eff-sub").params["y"] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_augment_sampled_rows_only_raises(method):
    design = build_linked_design(FRAME[SAMPLED], augment=None)
    result = dfs.svymean("~ y", design, method)
    assert design.population_size is None
    assert_results_close(result, dfs.svymean("~ y", DESIGN, method, augment="~0"))
    assert "without augmentation" in " ".join(result.describe_methods().split())
    with raises_error("not_a_frame_variable", mentions=["'x'"]):
        dfs.svymean("y ~ x", design, method)


def test_design_frame_smaller_than_weight_sum_warns():
    frame = FRAME[SAMPLED | (ROW < 300)]
    with warns_finding("weight_sum"):
        build_linked_design(frame)


@parametrize_methods
def test_svymean_missing_outcome_raises(method):
    design = build_linked_design(replace_cells("y", PROB_ONLY[:3], np.nan))
    with raises_error("missing_values", mentions=["'y'", f"labelled {PROB_ONLY[0]}", "na_rm=True"]):
        dfs.svymean("~ y", design, method)


@parametrize_methods
def test_na_rm_missing_outcome_keeps_all_psus(method):
    # Five PSUs lose all their rows.
    frame = FRAME.assign(psu=ROW % 40, answered=ROW % 40 >= 5)
    frame["z"] = frame.b.where(frame.answered)
    design = build_linked_design(frame, ids="psu")
    actual = dfs.svymean("~ z", design, method, na_rm=True)
    assert_results_close(actual, dfs.svymean("~ b", design.subset("answered"), method))
    if method == "P":
        kept = frame[frame.in_prob & frame.answered]
        totals = ((kept.z - actual.params["z"]) / kept.p).groupby(kept.psu).sum() / (
            1 / kept.p
        ).sum()
        psus = frame.psu[frame.in_prob].nunique()
        assert actual.bse["z"] ** 2 == pytest.approx(psus / (psus - 1) * (totals**2).sum())


def test_na_rm_outcomes_missing_on_different_rows_warns():
    frame = replace_cells("b", PROB_ONLY[:9], np.nan)
    with warns_finding("uneven_gaps"):
        actual = dfs.svymean("~ y + b", build_linked_design(frame), augment="~0", na_rm=True)
    expected = compute_weighted_mean(frame.y, compute_union_weights(frame) * frame.b.notna())
    assert actual.params["y"] == pytest.approx(expected)


@pytest.mark.parametrize(("outcome", "na_rm"), [("b", False), ("y", True)])
def test_inclusion_missing_variable_reports_row_count(outcome, na_rm):
    design = build_linked_design(replace_cells("y", NONPROB_ONLY[4:6], np.nan))
    result = dfs.svymean(outcome, design, "Eff-sieve", na_rm=na_rm)
    assert any(finding.found.startswith("2 ") for finding in result.findings)
    with raises_error("missing_values", mentions=["2 rows", "Eff-sieve"]):
        dfs.svymean(outcome, design, "NP", na_rm=na_rm)
    assert_results_close(dfs.svymean("~ y", design, "P"), compute_baseline("P"))


@parametrize_methods
@pytest.mark.parametrize("term", ["z.fillna(0)", "ifelse(is.na(z), 0, z)"])
def test_term_imputing_missing_values_keeps_all_rows(method, term):
    frame = FRAME.assign(z=FRAME.b.where(ROW % 5 > 0))
    design = build_linked_design(frame.assign(filled=frame.z.fillna(0)))
    expected = dfs.svyglm("y ~ filled", design, method)
    for na_rm in (False, True):
        assert_results_close(dfs.svyglm(f"y ~ {term}", design, method, na_rm=na_rm), expected)


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_frame_variable_missing_at_random_gets_indicator(method):
    gaps = ROW % 7 == 0
    frame = FRAME.assign(z=FRAME.x.mask(gaps), h=FRAME.g.mask(ROW % 11 == 0))
    with warns_finding("frame_gaps"):
        design = build_linked_design(frame, augment="~ z + h")
    actual = dfs.svymean("~ y", design, method)
    by_hand = frame.assign(
        z=frame.z.fillna(frame.z[SAMPLED].mean()), h=frame.h.fillna("?"), gap=gaps
    )
    assert_results_close(
        actual, dfs.svymean("~ y", build_linked_design(by_hand, augment="~ z + h + gap"), method)
    )
    assert "frame_gaps" in [finding.code for finding in actual.findings]


@pytest.mark.parametrize(
    "values",
    [
        FRAME.x.where(SAMPLED),
        FRAME.x.where(SAMPLED, -99),
        FRAME.x.where(SAMPLED, 0),
        FRAME.g.where(SAMPLED, "unknown"),
        FRAME.x.where(SAMPLED | (ROW % 2 == 0)),
    ],
)
def test_augment_survey_variable_raises(values):
    frame = FRAME.assign(z=values)
    with raises_error("not_a_frame_variable", mentions=["'z'", "1,284 unsampled rows"]):
        build_linked_design(frame, augment="~ x + z")
    with raises_error("not_a_frame_variable", mentions=["'z'", "1,284 unsampled rows"]):
        dfs.svymean(
            "y ~ x + log(abs(z) + 1)" if values.dtype == float else "y ~ z",
            build_linked_design(frame),
        )


def test_unused_columns_have_no_effect():
    extra = {"empty": np.nan, "date": pd.Timestamp(2020, 1, 1), "lists": [[1]] * len(FRAME)}
    assert_matches_baseline(
        build_linked_design(replace_cells("b", PROB_ONLY, np.nan).assign(**extra))
    )


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_augment_unsampled_level_is_reported(method):
    design = build_linked_design(
        replace_cells("g", FRAME.index[~SAMPLED][:8], "0 first"), inclusion="~ y + x + g"
    )
    mean, fit = dfs.svymean("~ y", design, method), dfs.svyglm("y ~ x + g", design, method)
    assert abs(mean.params["y"] - TRUTH.y.mean()) < 4 * mean.bse["y"]
    assert list(fit.params.index) == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    with raises_error("unknown_level", mentions=["'0 first'"]):
        fit.predict(pd.DataFrame({"x": [0.0], "g": ["0 first"]}))
    with warns_finding("unreached_level"):
        assert list(dfs.svyby("~ y", "~ g", design, method=method).params.index) == list("abc")


@pytest.mark.parametrize(
    ("y", "x", "g"), [("sch.wide", "`household size`", "class"), ("âge", "C", "`a-b (%)`")]
)
def test_design_special_characters_do_not_change_estimates(y, x, g):
    frame = FRAME.assign(g=FRAME.g.map({"a": "100-499", "b": "500+", "c": "<100 [x]"}))
    frame = frame.rename(columns={"y": y, "x": x.strip("`"), "g": g.strip("`")})
    design = build_linked_design(frame, inclusion=f"~ I({y}) + {x}", augment=f"~ {x} + {g}")
    assert_matches_baseline(design, y)
    fit = dfs.svyglm(f"{y} ~ {x} + {g}", design)
    assert_results_close(fit, dfs.svyglm("y ~ x + g", DESIGN))
    assert fit.params.index[2].endswith("[T.500+]")


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_augment_collinear_terms_do_not_change_estimates(method):
    design = build_linked_design(
        FRAME.assign(one=1.0, same="k", twice=2 * FRAME.x + 1, copy=FRAME.g)
    )
    assert_results_close(
        dfs.svymean("y ~ x + g + one + same", design, method), compute_baseline(method)
    )
    repeated = dfs.svymean("y ~ x + g + twice + copy", design, method)
    # A repeated term shares its penalty, which moves the fit a little.
    assert (
        abs(repeated.params["y"] - compute_baseline(method).params["y"])
        < 0.25 * compute_baseline(method).bse["y"]
    )


@parametrize_methods
@pytest.mark.parametrize("term", ["I(2 * x)", "one"])
def test_aliased_regressors_are_reported(method, term):
    design = build_linked_design(FRAME.assign(one=1.0), augment="~ x + g + one")
    with warns_finding("aliased"):
        fit = dfs.svyglm(f"y ~ x + {term}", design, method)
    assert np.isnan(fit.params[term]) and np.isnan(fit.bse[term])
    plain = dfs.svyglm("y ~ x", design, method)
    assert_close([fit.params[:2], fit.bse[:2]], [plain.params, plain.bse])


def test_collinear_inclusion_terms_are_named():
    with raises_error("inclusion_model_failed", mentions=["'I(2 * x)'"]):
        dfs.svymean("~ y", DESIGN, "Eff-sieve", inclusion="~ y + x + I(2 * x)")


@pytest.mark.filterwarnings("ignore:.*the overlap stands for")
@pytest.mark.parametrize(
    ("members", "message"), [(False, "overlap"), (TRUTH.y > 2.5, "Separation.*'y'")]
)
@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
def test_pooling_methods_degenerate_overlap_succeed(members, message):
    frame = TRUTH.assign(in_nonprob=TRUTH.in_nonprob.mask(TRUTH.in_prob, members))
    design = build_linked_design(frame)
    actual = dfs.svymean("~ y", design, "Eff-sub", augment="~0")
    assert actual.params["y"] == pytest.approx(
        compute_weighted_mean(frame.y, compute_union_weights(frame))
    )
    assert "link_unused" in [each.code for each in dfs.svymean("~ y", design, "Eff-sieve").findings]
    with raises_error("inclusion_model_failed", mentions=["Eff-sub"]):
        dfs.svymean("~ y", design, "NP")


def test_inclusion_level_only_in_nonprob_raises():
    design = build_linked_design(
        FRAME.assign(k=np.where(FRAME.index.isin(NONPROB_ONLY[:6]), "rare", "a"))
    )
    with raises_error("inclusion_model_failed", mentions=["'k[T.rare]'"]):
        dfs.svymean("~ y", design, "Eff-sieve", inclusion="~ y + x + k")


def test_methods_empty_nonprob_sample_lists_alternatives():
    design = build_linked_design(TRUTH.assign(in_nonprob=False))
    assert_results_close(run_basic_analyses(design, "Eff-sub"), run_basic_analyses(design, "P-AUG"))
    with raises_error("method_not_applicable", mentions=["P-AUG", "Eff-sub"]):
        dfs.svymean("~ y", design, "Eff-sieve")


@parametrize_methods
@pytest.mark.parametrize("function", [dfs.svymean, dfs.svytotal])
@pytest.mark.parametrize("rows", [[], NONPROB_ONLY[:30]])
def test_domain_without_prob_rows_has_no_standard_error(method, function, rows):
    with warns_finding("empty_domain"):
        result = function("~ y", DESIGN.subset(FRAME.index.isin(rows)), method)
    assert np.isnan(result.bse["y"])


@parametrize_methods
def test_design_lonely_psu_requires_option(method):
    frame = FRAME.assign(stratum=FRAME.g.mask(FRAME.index == PROB_ONLY[0], "alone"))
    with raises_error("lonely_psu", mentions=["strata", "lonely_psu"]):
        dfs.svymean("~ y", build_linked_design(frame, strata="stratum"), method)
    errors = {
        rule: dfs.svymean(
            "~ y", build_linked_design(frame, strata="stratum", lonely_psu=rule), method
        ).bse["y"]
        for rule in ("remove", "certainty", "adjust", "average")
    }
    assert errors["remove"] == errors["certainty"] < errors["adjust"]
    assert errors["average"] > errors["remove"]


@parametrize_methods
def test_by_missing_group_is_excluded_with_warning(method):
    design = build_linked_design(replace_cells("s", PROB_ONLY[:4], None))
    with warns_finding("no_group"):
        table = dfs.svyby("~ y", "~ s", design, method=method)
    alone = dfs.svymean("~ y", design.subset("s.notna() & s == 'v'"), method)
    assert list(table.params.index) == ["u", "v"]
    assert [table.params["v"], table.bse["v"]] == pytest.approx([alone.params["y"], alone.bse["y"]])


@pytest.mark.parametrize(
    "analysis",
    [
        lambda design: dfs.svymean("y ~ id", design),
        lambda design: dfs.svymean("~ id", design),
        lambda design: dfs.svymean("~ y", design, "Eff-sieve", inclusion="~ y + id"),
        lambda design: dfs.svyglm("y ~ id", design, "P"),
        lambda design: dfs.svyby("~ y", "~ id", design),
    ],
)
def test_analysis_identifier_as_factor_raises(analysis):
    with pytest.raises(dfs.DFSurveyError) as raised:
        analysis(build_linked_design(FRAME.assign(id=[f"u{row}" for row in ROW])))
    assert raised.value.code in ("limit_exceeded", "inclusion_model_failed")
    assert "id " in str(raised.value)


def test_formula_above_column_limit_raises():
    design = build_linked_design(FRAME.assign(u=ROW % 60, v=ROW % 61))
    for function in (dfs.svymean, dfs.svyglm):
        with raises_error("limit_exceeded", mentions=["2,000"]):
            function("y ~ factor(u):factor(v)", design)
