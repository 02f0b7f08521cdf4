"""Inequality measures, against their definitions, a bootstrap and a known population."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame
from held_data import assert_results_close, ignore_model_checks

import dfsurvey as dfs

pytestmark = ignore_model_checks
FUNCTIONS = [dfs.svygini, dfs.svyarpr, dfs.svyqsr]
FRAME = generate_sampled_frame(size=6000).assign(income=lambda table: np.exp(0.5 * table.y))
PROB_ROWS = FRAME[FRAME.in_prob].assign(w=lambda table: np.round(1 / table.p))
PROB_DESIGN, DUAL_DESIGN = dfs.svydesign(data=PROB_ROWS, weights="w"), build_linked_design(FRAME)


def compute_from_definitions(incomes):
    """Return the measures of unweighted `incomes`, tiled so that they divide into fifths."""
    y = np.sort(np.tile(incomes, 5))
    gini = 2 * (np.arange(1, len(y) + 1) @ y) / (len(y) * y.sum()) - 1 - 1 / len(y)
    median = np.quantile(y, 0.5, method="inverted_cdf")
    fifths = y.reshape(5, -1).sum(axis=1)
    return np.array([gini, np.mean(y < 0.6 * median), fifths[-1] / fifths[0]])


def expand_by_weight(rows, column="income"):
    return np.repeat(rows[column].to_numpy(), rows.w.astype(int))


def estimate_measures(formula, design, **options):
    results = [function(formula, design, **options) for function in FUNCTIONS]
    return np.array([[result.params.iloc[0], result.bse.iloc[0]] for result in results]).T


@pytest.mark.parametrize("decimals", [9, 0])
def test_estimates_with_and_without_ties_match_definitions(decimals):
    rows = PROB_ROWS.assign(income=PROB_ROWS.income.round(decimals) + 1)
    actual = estimate_measures(
        "~ income", dfs.svydesign(data=rows.assign(w=rows.w / 7), weights="w")
    )[0]
    assert_close(actual, compute_from_definitions(expand_by_weight(rows)), rtol=1e-10)


def test_standard_errors_match_bootstrap():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"income": rng.lognormal(0, 0.7, 1500), "w": rng.integers(1, 4, 1500)})
    values = rows.to_numpy()
    draws = (values[rng.integers(len(values), size=len(values))] for _ in range(1000))
    bootstrap_errors = np.std(
        [compute_from_definitions(np.repeat(d[:, 0], d[:, 1].astype(int))) for d in draws], axis=0
    )
    actual = estimate_measures("~ income", dfs.svydesign(data=rows, weights="w"))[1]
    assert_close(actual, bootstrap_errors, rtol=0.1)


@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-sieve", "Eff-adaptive"])
def test_pooled_methods_are_consistent_and_more_precise_than_p(method):
    actual, errors = estimate_measures("~ income", DUAL_DESIGN, method=method)
    assert (np.abs(actual - compute_from_definitions(FRAME.income)) < 3.5 * errors).all()
    assert errors.prod() < estimate_measures("~ income", DUAL_DESIGN, method="P")[1].prod()


def test_eff_shrink_equals_p_overall_and_gains_in_domains():
    """Linearising at the pooled weights would bias the measures to the non-probability sample."""
    tables = FRAME[FRAME.in_prob], FRAME[FRAME.in_nonprob].drop(columns="p")
    unlinked_design = dfs.DualFrameDesign.from_samples(*tables, probs="p", inclusion="~ x + g")
    assert_close(
        *(estimate_measures("~ income", unlinked_design, method=m)[0] for m in (None, "P"))
    )
    for function in FUNCTIONS:
        groups = dfs.svyby("~ income", "~ g", unlinked_design, function)
        assert groups.method == "Eff-shrink" and groups.diagnostics.relative_variance.mean() < 1


@pytest.mark.parametrize("function", FUNCTIONS)
def test_svyby_with_several_outcomes_equals_subset(function):
    groups = dfs.svyby("~ income + I(income^2)", "~ g", DUAL_DESIGN, function, augment="~0")
    subset_result = function("~ I(income^2)", DUAL_DESIGN.subset("g == 'b'"), augment="~0")
    actual = [groups.params["b"].iloc[1], groups.bse["b"].iloc[1]]
    assert_close(actual, [subset_result.params.iloc[0], subset_result.bse.iloc[0]])
    assert_results_close(
        dfs.compare("~ income", PROB_DESIGN, statistic=function)["P"],
        function("~ income", PROB_DESIGN),
    )


def test_svyarpr_line_option_selects_population_or_domain():
    line = 0.6 * np.quantile(expand_by_weight(PROB_ROWS), 0.5, method="inverted_cdf")
    domain_incomes = expand_by_weight(PROB_ROWS[PROB_ROWS.g == "b"])
    for line_option, expected in {
        "population": np.mean(domain_incomes < line),
        "domain": compute_from_definitions(domain_incomes)[1],
    }.items():
        actual = dfs.svyby("~ income", "~ g", PROB_DESIGN, dfs.svyarpr, line=line_option)
        assert actual.params["b"] == pytest.approx(expected)
    incomplete_design = PROB_DESIGN.update(income=lambda table: table.income.mask(table.g == "a"))
    with raises_error("missing_values", mentions=["income", 'line="domain"']):
        dfs.svyarpr("~ income", incomplete_design.subset("g == 'b'"))


def test_svyqsr_and_svyarpr_options_match_manual_calculation():
    design = dfs.svydesign(
        data=pd.DataFrame({"y": [1, 1, 1, 2, 3, 4, 5, 6, 6, 9], "w": 9}), weights="w"
    )
    assert dfs.svyqsr("~ y", design, ties="below").params["y"] == pytest.approx(9 / 3)
    assert dfs.svyqsr("~ y", design, alpha1=0.4, alpha2=0.9).params["y"] == pytest.approx(9 / 5)
    assert dfs.svyarpr("~ y", design, quantiles=0.7, percent=0.6).params["y"] == pytest.approx(0.4)


def test_undefined_measures_warn_and_invalid_arguments_raise():
    with warns_finding("undefined_measure"):
        assert dfs.svyqsr("~ I(income * b)", PROB_DESIGN).params.isna().all()
    with warns_finding("undefined_measure"):
        assert dfs.svygini("~ I(-income)", PROB_DESIGN).params.isna().all()
    with warns_finding("constant_outcome"):
        zero_rate = dfs.svyarpr("~ I(income + 100)", PROB_DESIGN).tidy(details=True).iloc[0]
    assert zero_rate.estimate == 0 < zero_rate.kg_high
    for arguments, code, mentions in [
        (("~ g", PROB_DESIGN), "wrong_column_type", "'g'"),
        (("~ income", DUAL_DESIGN, "MI"), "method_not_applicable", "MI"),
    ]:
        with raises_error(code, mentions=mentions):
            dfs.svygini(*arguments)
    with raises_error("invalid_value", mentions=["`percent`", 60]):
        dfs.svyarpr("~ income", PROB_DESIGN, percent=60)
