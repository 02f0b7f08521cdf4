"""Equivalent analyses give the same estimates under every method."""

import numpy as np
import pytest
from assertions import assert_close
from complex_samples import (
    METHODS,
    assert_estimates_close,
    build_multistage_design,
    generate_multistage_frame,
)
from frames import build_linked_design
from scipy.special import expit

import dfsurvey as dfs

# The agreement test rejects a correct model in 5% of samples, and runs hundreds of times here.
pytestmark = [
    pytest.mark.filterwarnings("ignore::dfsurvey.errors.InclusionModelWarning"),
    pytest.mark.parametrize("method", METHODS),
]
NO_AUGMENTATION = {"augment": "~0"}


def test_domain_mean_equals_ratio_and_coefficient(method):
    design = build_multistage_design("stages").update(u="1 * (s == 'u')")
    mean = dfs.svymean("~ y", design.subset("s == 'u'"), method, **NO_AUGMENTATION)
    assert_estimates_close(
        mean, dfs.svyratio("~ I(y * u)", "~ u", design, method, **NO_AUGMENTATION)
    )
    assert_estimates_close(
        dfs.svyby("~ y", "~ s", design, method=method, **NO_AUGMENTATION),
        dfs.svyglm("y ~ 0 + s", design, method, **NO_AUGMENTATION),
    )


@pytest.mark.parametrize(("by", "options"), [("~ g", {}), ("~ g + s", NO_AUGMENTATION)])
def test_domain_totals_sum_to_overall_total(method, by, options):
    if method == "Eff-adaptive":
        pytest.skip("It shrinks each total by a separate factor, so they do not add up.")
    design = build_multistage_design()
    domain_totals = dfs.svyby("~ y", by, design, dfs.svytotal, method, **options)
    total = dfs.svytotal("~ y", design, method, **options)
    assert domain_totals.params.sum() == pytest.approx(total.params["y"], rel=1e-9)
    if options:
        assert domain_totals.cov_params().to_numpy().sum() == pytest.approx(
            total.bse["y"] ** 2, rel=1e-9
        )


def test_svytotal_filtered_rows_omit_domain_size_variance(method):
    frame = generate_multistage_frame()
    total = dfs.svytotal(
        "~ y", build_multistage_design("strata").subset("g == 'b'"), method, **NO_AUGMENTATION
    )
    filtered = dfs.svytotal(
        "~ y",
        build_linked_design(frame[frame["g"] == "b"], strata="stratum"),
        method,
        **NO_AUGMENTATION,
    )
    assert filtered.bse["y"] != pytest.approx(total.bse["y"], rel=0.05)
    if method in ("P", "P-AUG", "Eff-sub"):
        assert filtered.params["y"] == pytest.approx(total.params["y"])
        assert filtered.bse["y"] < total.bse["y"]


def test_svysolve_mean_equation_equals_svymean(method):
    design = build_multistage_design("stages")
    solved = dfs.svysolve(lambda theta, data: data["y"] - theta, design, 0, method)
    assert_estimates_close(solved, dfs.svymean("~ y", design, method), rtol=1e-6)


def test_svysolve_logistic_score_equals_svyglm(method):
    def compute_scores(theta, data):
        error = data["b"] - expit(theta[0] + theta[1] * data["x"])
        return np.column_stack([error, error * data["x"]])

    design = build_multistage_design().subset("s == 'u'")
    assert_estimates_close(
        dfs.svysolve(compute_scores, design, [0, 0], method, **NO_AUGMENTATION),
        dfs.svyglm("b ~ x", design, method, family="binomial", **NO_AUGMENTATION),
        rtol=1e-6,
    )


@pytest.mark.parametrize("domain", [None, "g == 'a'", "s == 'u'"])
def test_svyweights_reproduce_svytotal(method, domain):
    design = (
        build_multistage_design() if domain is None else build_multistage_design().subset(domain)
    )
    weights = dfs.svyweights("~ y + z", design, method)
    rows = generate_multistage_frame().loc[weights.index]
    assert_close(
        weights @ rows[["y", "z"]], dfs.svytotal("~ y + z", design, method).params, rtol=1e-9
    )
    if domain is not None:
        assert not weights[~rows.eval(domain)].any()
    elif method != "P":
        assert weights.sum() == pytest.approx(len(generate_multistage_frame()))
        assert weights @ rows["x"] == pytest.approx(generate_multistage_frame()["x"].sum())


def test_svyttest_equals_contrast_of_domain_means(method):
    design = build_multistage_design()
    test = dfs.svyttest("y ~ s", design, method, **NO_AUGMENTATION)
    fit = dfs.svyglm("y ~ s", design, method, **NO_AUGMENTATION)
    assert (test.estimate, test.pvalue) == pytest.approx((fit.params.iloc[1], fit.pvalues.iloc[1]))
    assert dfs.regTermTest(fit, "s").statistic == pytest.approx(test.statistic**2)
    if method != "Eff-adaptive":
        means = dfs.svyby("~ y", "~ s", design, method=method, **NO_AUGMENTATION)
        assert_estimates_close(dfs.svycontrast(means, "v - u"), test)


def test_svyciprop_and_svytable_equal_mean_and_totals(method):
    design = build_multistage_design("jackknife")
    assert_estimates_close(dfs.svyciprop("~ b", design, method), dfs.svymean("~ b", design, method))
    table = dfs.svytable("~ s", design, method)
    assert_close(table, dfs.svytotal("~ s", design, method).params)


def test_svyquantile_median_has_half_of_population_below(method):
    design = build_multistage_design()
    median = dfs.svyquantile("~ y", design, 0.5, method)
    share = dfs.svymean(
        "~ below", design.update(below=f"1 * (y <= {median.params.iloc[0]})"), method
    )
    # A distribution function moves in steps of one row's weight, here at most 1/240.
    assert share.params["below"] == pytest.approx(0.5, abs=2 / 240)
    lower, upper = median.conf_int().iloc[0]
    assert lower < median.params.iloc[0] < upper
