"""Every function and method on strata, stages, replicates and domains."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from complex_samples import (
    METHODS,
    assert_estimates_close,
    build_multistage_design,
    generate_multistage_frame,
    get_sampled_psus,
)
from frames import build_linked_design, generate_sampled_frame

import dfsurvey as dfs
from dfsurvey.estimators.efficient import EfficientEstimator
from dfsurvey.estimators.tuning.rules import assign_folds
from dfsurvey.numerics.smoothers import LeaveOutOperator, group_cluster_rows

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.errors.InclusionModelWarning")

STATISTICS = {
    "svymean": ("~ y", {}),
    "svytotal": ("~ y", {}),
    "svyratio": ("~ y", {"denominator": "~ z"}),
    "svyquantile": ("~ y", {"quantiles": 0.5}),
    "svyciprop": ("~ b", {}),
    "svyglm": ("y ~ x", {}),
    "svysolve": (lambda theta, data: data["z"] - np.exp(theta), {"start": 1}),
}


def call_function(function, design, method):
    first_argument, options = STATISTICS[function]
    return getattr(dfs, function)(first_argument, design=design, method=method, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("function", STATISTICS)
def test_svyby_domain_equals_subset(function, method):
    """s is known on the sampled rows only."""
    design, (first_argument, options) = build_multistage_design("stages"), STATISTICS[function]
    grouped = dfs.svyby(
        first_argument, "~ s + I(x > 0)", design, getattr(dfs, function), method, **options
    )
    subset_result = call_function(function, design.subset("s == 'v' and x > 0"), method)
    last = slice(-len(subset_result.params), None)
    assert grouped.params.index[-1][:2] == ("v", True)
    assert_close(grouped.params.iloc[last], subset_result.params, rtol=1e-6)
    assert_close(grouped.conf_int().iloc[last], subset_result.conf_int(), rtol=1e-6)
    assert np.linalg.eigvalsh(grouped.cov_params()).min() > 0


@pytest.mark.parametrize("method", ["P-AUG", "Eff-adaptive"])
@pytest.mark.parametrize("function", STATISTICS)
def test_jackknife_of_linearized_total_equals_cluster_variance(function, method):
    """Eff-adaptive combines Eff-sub and Eff-sieve, so it covers them too."""
    by_replicates, by_clusters = (
        call_function(function, build_multistage_design(kind).subset("g != 'c'"), method)
        for kind in ("jackknife", "clusters")
    )
    assert_estimates_close(by_replicates, by_clusters, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_association_tests_on_replicates_detect_dependence(method):
    design = build_multistage_design("jackknife").subset("g != 'c'")
    for statistic in ("F", "Wald"):
        assert dfs.svychisq("~ b + I(x > 0)", design, method, statistic=statistic).pvalue < 0.01
    assert dfs.svyttest("y ~ I(x > 0)", design, method).pvalue < 0.001


@pytest.mark.parametrize("method", METHODS[1:])
def test_svytotal_frame_variable_in_known_domain_is_exact(method):
    """The predictions count on every unit, whether or not the method reads its outcome."""
    totals = dfs.svyby("~ x", "~ g", build_multistage_design(), dfs.svytotal, method)
    assert_close(totals.params, generate_multistage_frame().groupby("g")["x"].sum(), atol=0.01)


def test_inclusion_model_is_fitted_once_per_design(monkeypatch):
    fits, fit = [], EfficientEstimator.__init__
    monkeypatch.setattr(
        EfficientEstimator, "__init__", lambda *options: fits.append(1) or fit(*options)
    )
    design = build_linked_design(generate_multistage_frame(), strata="stratum", ids="psu")
    grouped = dfs.svyby("~ y", "~ g + s", design, method="Eff-sieve")
    subset_result = dfs.svyquantile("~ z", design.subset("s == 'u'"), 0.5, "Eff-adaptive")
    assert len(fits) == 1
    assert_estimates_close(grouped.inclusion, subset_result.inclusion)


def test_leave_out_residuals_equal_refit_without_cluster():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(6), [1, 2, 2, 3, 7, 9])
    matrix, y = rng.normal(size=(24, 4)), rng.normal(size=(24, 1))
    weights = rng.uniform(1, 3, 24)

    def fit_ridge(rows):
        weighted = matrix[rows].T * weights[rows]
        kernel = np.linalg.inv(weighted @ matrix[rows] + np.eye(4))
        return kernel, y - matrix @ kernel @ weighted @ y[rows]

    kernel, residuals = fit_ridge(clusters >= 0)
    refitted = np.vstack([fit_ridge(clusters != index)[1][clusters == index] for index in range(6)])
    leave_out = LeaveOutOperator(matrix, weights, kernel, group_cluster_rows(clusters))
    assert_close(leave_out(residuals), refitted)


@pytest.mark.parametrize("options", [{}, {"folds": 4}])
def test_augmentation_excludes_own_cluster_from_prediction(options):
    """Each cluster has its own level of a frame variable, and its own mean, which all rows share.

    Predicting rows from their cluster would leave no residual, and so claim a tiny variance.
    """
    frame = generate_multistage_frame()
    effects = np.random.default_rng(1).normal(size=frame["psu"].max() + 1)
    frame = frame.assign(y=effects[frame["psu"]], cluster_label=frame["psu"].astype(str))
    design = build_linked_design(frame, strata="stratum", ids="psu", augment="~ cluster_label")
    augmented = dfs.svymean("~ y", design, "P-AUG", **options)
    assert augmented.diagnostics.relative_variance["y"] > 0.9


@pytest.mark.parametrize("kind", ["stages", "jackknife"])
def test_assign_folds_keeps_clusters_together(kind):
    survey = build_multistage_design(kind)._survey
    clusters = np.full(len(survey.sample), -1)
    clusters[survey.sample.in_prob] = survey.sampling.clusters
    folds = assign_folds(survey.sample, clusters, 4, seed=0)[survey.sample.in_prob]
    pairs = set(zip(generate_multistage_frame().query("in_prob")["psu"], folds, strict=True))
    assert len(pairs) == len(get_sampled_psus())
    assert np.bincount([fold for _, fold in pairs]).tolist() == [6, 6, 6, 6]


@pytest.mark.parametrize(
    ("options", "code", "mentions"),
    [
        ({"statistic": dfs.svyquantile}, "missing_argument", "quantiles"),
        ({"statistic": dfs.svyttest}, "unsupported_design", "svyttest"),
        ({"statistic": lambda _, design: design.subset("x > 0")}, "invalid_type", "svyby"),
    ],
)
def test_svyby_unsupported_statistic_raises_error(options, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svyby("~ y", "~ g", build_multistage_design(), **options)


@pytest.mark.parametrize("jackknife", [False, True])
def test_superpopulation_variance_includes_between_strata_term(jackknife):
    """Half of each stratum is drawn. Without an fpc, the finite variance has only that within."""
    frame = generate_sampled_frame(size=600).assign(
        h=np.arange(600) % 3, p=0.5, in_prob=np.arange(600) < 300
    )
    frame["y"] += 3 * frame["h"]
    prob_sample = frame[frame["in_prob"]]
    arguments = {"strata": "h"}
    if jackknife:
        same_stratum = prob_sample["h"].to_numpy()[:, None] == prob_sample["h"].to_numpy()
        weights = 2 * np.where(same_stratum, 100 / 99, 1) * (1 - np.eye(300))
        arguments = {"repweights": weights, "rep_type": "JKn", "rscales": np.full(300, 0.99)}
    actual = dfs.svymean(
        "~ y", build_linked_design(frame, **arguments), "P", target="superpopulation"
    )
    strata = prob_sample.groupby("h")["y"]
    expected = strata.var().mean() / 300 + strata.mean().var(ddof=0) / 600
    # The divisors n and n − 1 differ by 1% in a stratum.
    assert actual.bse["y"] ** 2 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("term", ["C(s, Sum)", "C(s, Poly)", "I(7 * (s == 'v'))"])
def test_svyttest_is_invariant_to_group_coding(term):
    design = build_multistage_design()
    actual, expected = (dfs.svyttest(f"y ~ {group}", design) for group in (term, "s"))
    assert_close(
        [actual.estimate, actual.statistic, *np.ravel(actual.conf_int())],
        [expected.estimate, expected.statistic, *np.ravel(expected.conf_int())],
    )


def test_svychisq_table_known_from_frame_warns():
    design = build_linked_design(generate_sampled_frame(), augment="~ g * s")
    with warns_finding("known_table"):
        assert np.isnan(dfs.svychisq("~ g + s", design).pvalue)
    assert dfs.svychisq("~ g + s", design, target="superpopulation").pvalue > 0.001


def test_cross_fitting_on_replicates_matches_recorded_values():
    """The folds follow the order in which the PSUs are recovered from the replicate weights."""
    result = dfs.svymean("~ y", build_multistage_design("jackknife"), "Eff-sub", folds=3)
    assert [result.params.item(), result.bse.item()] == pytest.approx([2.12948259, 0.06313567])
