"""What the formulas and arguments of a call mean, and the errors for invalid ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design
from held_data import (
    FRAME,
    PROB_ONLY,
    SAMPLED,
    TRUTH,
    assert_results_close,
    compute_union_weights,
    compute_weighted_mean,
    ignore_model_checks,
    parametrize_methods,
    replace_cells,
    run_basic_analyses,
)

import dfsurvey as dfs

pytestmark = ignore_model_checks
DESIGN = build_linked_design(FRAME)
PLAIN = build_linked_design(FRAME, inclusion=None, augment=None)


def format_summary(result):
    return " ".join(str(result.summary()).split())


def test_svymean_mixed_outcomes_gives_means_and_level_shares():
    frame = FRAME.assign(
        high=FRAME.x > 0, order=pd.Categorical(FRAME.g, categories=["c", "unused", "a", "b"])
    )
    result = dfs.svymean(
        "~ y + y + s + high + order", build_linked_design(frame), augment="~0"
    ).params
    columns = {"y": frame.y, "s[u]": frame.s == "u", "s[v]": frame.s == "v"}
    columns |= {"high[False]": ~frame.high, "high[True]": frame.high}
    columns |= {f"order[{level}]": frame.g == level for level in "cab"}
    assert list(result.index) == list(columns)
    weights = compute_union_weights(frame)
    assert_close(result, [compute_weighted_mean(c, weights) for c in columns.values()])


@parametrize_methods
def test_svymean_several_outcomes_equals_separate_calls(method):
    together, alone = (
        dfs.svymean("~ b + I(y) + y", DESIGN, method),
        dfs.svymean("y", DESIGN, method),
    )
    assert_close(together.params[1:], alone.params["y"])
    assert_close(together.cov_params().iloc[1:, 1:], alone.bse["y"] ** 2)


@pytest.mark.parametrize("function", [dfs.svymean, dfs.svytotal])
def test_formula_right_side_sets_augmentation_and_default_inclusion(function):
    result = function("y ~ x + g", PLAIN, "Eff-sieve")
    assert_results_close(result, function("~ y", DESIGN, "Eff-sieve", inclusion="~ y + x + g"))
    assert list(result.inclusion.params.index) == ["Intercept", "y", "x", "g[T.b]", "g[T.c]"]
    replaced = function("y ~ g", DESIGN, "Eff-sieve")
    assert_results_close(
        replaced, function("~ y", build_linked_design(FRAME, augment="~ g"), "Eff-sieve")
    )
    assert "Augmentation: ~ g Inclusion: ~ y + x " in format_summary(replaced)


def test_svyglm_regressors_set_default_inclusion_only():
    fit = dfs.svyglm("y ~ x", PLAIN, "Eff-sieve")
    assert_results_close(fit, dfs.svyglm("y ~ x", DESIGN, "Eff-sieve", augment="~ 1"))
    assert "Regression: y ~ x Augmentation: ~ 1 Inclusion: ~ y + x " in format_summary(fit)


@pytest.mark.parametrize("inclusion", ["y ~ x", "in_nonprob ~ y + x", "member ~ y + x"])
def test_inclusion_left_side_outcome_or_indicator_gives_same_model(inclusion):
    design = build_linked_design(FRAME.assign(member=np.where(FRAME.in_nonprob, "yes", "no")))
    result = dfs.svymean("~ y", design, "Eff-sieve", inclusion=inclusion)
    assert_results_close(result.inclusion, dfs.svymean("~ y", DESIGN, "Eff-sieve").inclusion)


def test_augment_absent_is_intercept_and_zero_is_none():
    assert dfs.svytotal("~ s", PLAIN).params.sum() == pytest.approx(len(FRAME))
    none = dfs.svytotal("~ s", PLAIN, augment="~0")
    assert none.params.sum() == pytest.approx(compute_union_weights(FRAME).sum())
    assert dfs.svymean("~ y", PLAIN).inclusion is None


def test_augment_plain_column_becomes_spline():
    design = build_linked_design(FRAME.assign(square=FRAME.x**2))
    bare, line, written = (
        dfs.svymean(f"square ~ {term}", design).bse["square"] for term in ("x", "I(x)", "I(x**2)")
    )
    assert written < bare / 100 and bare < line / 3


def test_formula_dot_expands_to_frame_variables_or_other_columns():
    design = build_linked_design(
        FRAME.assign(id=np.arange(len(FRAME))), inclusion=None, augment=None
    )
    assert_results_close(dfs.svymean("y ~ .", design), dfs.svymean("~ y", DESIGN))
    assert_results_close(dfs.svyglm("y ~ .", design), dfs.svyglm("y ~ x + g + b + s", design))


def test_formula_r_functions_equal_precomputed_columns():
    frame = FRAME.assign(k=(FRAME.x * 10).round().astype("int8"))
    frame = frame.assign(square=frame.k.astype(float) ** 2, root=np.sqrt(frame.x.abs()))
    design = build_linked_design(frame.assign(less=frame.y - frame.x), augment="~0")
    written = dfs.svyglm("y ~ I(k^2) + sqrt(abs(x)) + as.factor(b) + offset(x)", design)
    assert_results_close(written, dfs.svyglm("less ~ square + root + b", design))


@parametrize_methods
def test_svyglm_binomial_first_level_is_failure(method):
    frame = FRAME.assign(answer=FRAME.b.map({0: "no", 1: "yes"}), flag=FRAME.b.astype("boolean"))
    frame["reverse"] = pd.Categorical(frame.answer, categories=["yes", "no"])
    design = build_linked_design(frame)
    fits = {
        response: dfs.svyglm(f"{response} ~ x", design, method, family="binomial")
        for response in ("b", "answer", "flag", "reverse")
    }
    assert_results_close([fits["answer"], fits["flag"]], [fits["b"]] * 2)
    assert_close(fits["reverse"].params, -fits["b"].params, rtol=1e-6)
    assert "yes" in format_summary(fits["answer"]) and "yes" not in format_summary(fits["reverse"])


def test_svyratio_several_terms_gives_all_pairs():
    result = dfs.svyratio("~ y + b", "~ cbind(b, x)", DESIGN, augment="~0").params
    means = {
        name: compute_weighted_mean(FRAME[name], compute_union_weights(FRAME)) for name in "ybx"
    }
    expected = {f"{a}/{b}": means[a] / means[b] for b in "bx" for a in "yb"}
    assert result.to_dict() == pytest.approx(expected)


def test_normalize_selects_divisor_shown_in_summary():
    total, weights = (FRAME.y / FRAME.p).sum(), (1 / FRAME.p).sum()
    for normalize, divisor, name in ((True, weights, "Hájek"), (False, len(FRAME), "Horvitz")):
        result = dfs.svymean("~ y", DESIGN, "p", normalize=normalize)
        assert result.params["y"] == pytest.approx(total / divisor)
        assert name in format_summary(result)


def test_method_name_other_spelling_is_accepted():
    assert dfs.svymean("~ y", DESIGN, "EFF_sieve").method == "Eff-sieve"


@parametrize_methods
def test_update_subset_and_pickle_any_order_gives_same_result(method):
    expected = dfs.svymean("~ I(2 * y)", DESIGN.subset("x > 0"), method)
    for design in (
        DESIGN.subset("x > 0").update(z="2 * y"),
        DESIGN.update(z=lambda data: 2 * data.y).subset(FRAME.x > 0),
    ):
        assert_results_close(dfs.svymean("~ z", design, method), expected)
        assert_results_close(
            dfs.svymean("~ z", pickle.loads(pickle.dumps(design)), method), expected
        )


def test_subset_variable_replaced_keeps_rows():
    design = DESIGN.subset("x > 0").update(x="-x")
    expected = compute_weighted_mean(FRAME.y, compute_union_weights(FRAME) * (FRAME.x > 0))
    assert dfs.svymean("~ y", design, augment="~0").params["y"] == pytest.approx(expected)


def test_term_undefined_outside_domain_is_accepted():
    design = build_linked_design(replace_cells("b", PROB_ONLY[:3], np.nan)).subset(
        "y > 0 & b.notna()"
    )
    inside = (FRAME.y > 0) & ~FRAME.index.isin(PROB_ONLY[:3])
    expected = compute_weighted_mean(
        np.log(FRAME.y.where(inside)), compute_union_weights(FRAME) * inside
    )
    assert dfs.svymean("~ log(y)", design, augment="~0").params.iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_svymean_frame_variable_is_exact(method):
    result = dfs.svymean("~ x + g", DESIGN, method)
    known = [FRAME.x.mean(), *FRAME.g.value_counts(normalize=True).sort_index()]
    assert_close(result.params, known, atol=1e-6)
    assert (result.bse < 1e-6).all()


@pytest.mark.parametrize("method", ["P", "P-AUG", "Eff-sub", "MI", "DR"])
@pytest.mark.parametrize("slope", [0, 2])
def test_svyglm_exact_fit_converges(method, slope):
    design = build_linked_design(FRAME.assign(y=3.7 + slope * FRAME.x), inclusion="~ x")
    fit = dfs.svyglm("y ~ x + g", design, method)
    assert_close([fit.params, fit.bse], [[3.7, slope, 0, 0], [0] * 4], atol=1e-7)


@pytest.mark.parametrize(
    ("method", "census_columns"),
    [
        ("Eff-sub", {"in_nonprob": True}),
        *((m, {"in_prob": True, "p": 1.0}) for m in ("P", "Eff-sub")),
    ],
)
def test_census_gives_population_value(method, census_columns):
    mean, table, _ = run_basic_analyses(
        build_linked_design(TRUTH.assign(**census_columns), pps="poisson"), method
    )
    assert mean.params["y"] == pytest.approx(TRUTH.y.mean())
    assert_close(table.params, TRUTH.groupby("g").y.mean())
    assert_close([*mean.bse, *table.bse], 0, atol=1e-12)


def test_svymean_outcome_constant_outside_nonprob_has_nan_se():
    frame = FRAME.assign(y=FRAME.y.where(FRAME.in_nonprob, 0))
    with (
        warns_finding("filled_in"),
        warns_finding("varies_in_nonprob_only"),
    ):
        result = dfs.svymean("~ y + b", build_linked_design(frame), "Eff-sub")
    assert np.isnan(result.bse["y"]) and result.bse["b"] > 0


def test_svyglm_saturated_model_has_nan_se():
    with pytest.warns(dfs.DFSurveyWarning):
        fit = dfs.svyglm("y ~ x", DESIGN.subset(FRAME.index.isin(PROB_ONLY[:2])), "P")
    assert np.isfinite(fit.params).all() and fit.bse.isna().all()


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")
@pytest.mark.parametrize("method", ["P", "P-AUG", "Eff-sub", "Eff-sieve", "CLW", "MI", "DR"])
@pytest.mark.parametrize(("prob", "nonprob", "both"), [(2, 50, 1), (5, 1, 1), (8, 30, 3)])
def test_tiny_samples_give_result_or_package_error(method, prob, nonprob, both):
    row = np.arange(len(TRUTH))
    members = (row >= prob - both) & (row < prob - both + nonprob)
    design = build_linked_design(
        TRUTH.assign(in_prob=row < prob, in_nonprob=members, p=prob / len(row))
    )
    for function, formula in ((dfs.svymean, "~ y"), (dfs.svytotal, "~ y"), (dfs.svyglm, "y ~ x")):
        try:
            result = function(formula, design, method)
        except dfs.DFSurveyError:
            assert function is dfs.svyglm or method not in ("P", "P-AUG", "Eff-sub")
        else:
            assert not (result.bse < 1e-9).any()


@pytest.mark.parametrize(
    ("call", "code", "mentions"),
    [
        (lambda: dfs.svymean("~ yy", DESIGN), "unknown_column", ["'yy'", "'y'"]),
        (lambda: dfs.svymean("~ FRAME", DESIGN), "unknown_column", ["'FRAME'"]),
        (
            lambda: dfs.svymean("~ y", DESIGN, "P", augment="~ gg"),
            "unknown_column",
            ["'gg'", "'g'"],
        ),
        (lambda: dfs.svymean("~ y", DESIGN, inclusion="~ gg"), "unknown_column", ["'gg'", "'g'"]),
        (
            lambda: dfs.svymean("~ y", PLAIN, "Eff-sieve"),
            "method_not_applicable",
            ["inclusion=", "P-AUG"],
        ),
        (
            lambda: dfs.svymean("y ~ x", DESIGN, augment="~ g"),
            "conflicting_arguments",
            ["`augment`"],
        ),
        (lambda: dfs.svymean("~ y", DESIGN, augment="y ~ x"), "wrong_formula_shape", ["`augment`"]),
        (
            lambda: dfs.svymean("~ y", DESIGN, "Eff-sieve", inclusion="~0"),
            "inclusion_model_failed",
            ["inclusion"],
        ),
        (lambda: dfs.svymean("~ log(y)", DESIGN), "non_finite_values", ["log(y)"]),
        (
            lambda: dfs.svymean("~ y", build_linked_design(replace_cells("y", PROB_ONLY, np.inf))),
            "non_finite_values",
            ["y"],
        ),
        (
            lambda: dfs.svymean("~ y", build_linked_design(FRAME.assign(y=np.nan))),
            "missing_values",
            ["'y'"],
        ),
        (lambda: dfs.svymean("~ 1", DESIGN), "wrong_formula_shape", ["~"]),
        (lambda: dfs.svymean(["y"], DESIGN), "invalid_type", ["list"]),
        (lambda: dfs.svymean("~ y", FRAME), "invalid_type", ["DataFrame"]),
        (lambda: dfs.svymean("~ y", DESIGN, "Eff-seive"), "unknown_name", ["'Eff-sieve'"]),
        (lambda: dfs.svymean("~ y", DESIGN, tuning="best"), "invalid_value", ["`tuning`"]),
        (lambda: dfs.svymean("~ y", DESIGN, target="super"), "invalid_value", ["`target`"]),
        (lambda: dfs.svymean("~ y", DESIGN, na_rm="yes"), "invalid_value", ["`na_rm`"]),
        (lambda: dfs.svymean("~ y", DESIGN, folds=1), "invalid_value", ["folds"]),
        (lambda: dfs.svytotal("~ y", DESIGN, narm=True), "unknown_argument", ["'na_rm'"]),
        (
            lambda: dfs.svymean("~ y", DESIGN.subset("x > 0"), "P", normalize=False),
            "conflicting_arguments",
            ["normalize"],
        ),
        (
            lambda: dfs.svymean("~ y", build_linked_design(FRAME[SAMPLED]), "P", normalize=False),
            "unknown_population",
            ["population_size"],
        ),
        (lambda: dfs.svyglm("~ x", DESIGN), "wrong_formula_shape", ["x"]),
        (lambda: dfs.svyglm("g ~ x", DESIGN, family="binomial"), "wrong_level_count", ["'g'"]),
        (lambda: dfs.svyglm("s ~ x", DESIGN), "wrong_column_type", ["binomial"]),
        (lambda: dfs.svyglm("y ~ x", DESIGN, family="poisson"), "value_out_of_range", ["poisson"]),
        (lambda: dfs.svyglm("y ~ x", DESIGN, family="gausian"), "unknown_name", ["'gaussian'"]),
        (
            lambda: dfs.svyglm("b ~ x", DESIGN.subset("b == 0"), family="binomial"),
            "constant_variable",
            ["b"],
        ),
        (lambda: dfs.svyglm("I(x > 0) ~ x", DESIGN, family="binomial"), "no_convergence", []),
        (lambda: dfs.svyglm("y ~ x", DESIGN.subset("x > 99")), "empty_domain", []),
        (lambda: dfs.compare("~ y", DESIGN, 5), "unknown_name", ["5"]),
        (lambda: dfs.compare("~ y", DESIGN, method="P"), "unknown_argument", ["methods"]),
        (lambda: dfs.compare("~ y", DESIGN, statistic="mean"), "invalid_type", ["statistic"]),
        (lambda: dfs.compare("~ y", DESIGN, inclusion="~ gg"), "unknown_column", ["'gg'", "'g'"]),
    ],
)
def test_invalid_call_raises_with_code(call, code, mentions):
    with raises_error(code, mentions=mentions):
        call()


def test_arguments_from_other_software_raise_with_advice():
    with raises_error("unknown_argument", mentions="confint(result, level=0.9)"):
        dfs.svymean("~ y", DESIGN, level=0.9)
    with raises_error("user_function_failed", mentions="svymean"):
        dfs.svyby("~ y", "~ g", DESIGN, np.mean)


def test_weight_below_one_is_used_as_given():
    frame = replace_cells("w", PROB_ONLY[:1], 0.9, FRAME.assign(w=1 / FRAME.p))
    result = dfs.svymean("~ y", build_linked_design(frame, probs=None, weights="w"), augment="~0")
    weights = frame.w.where(frame.in_prob, 0).mask(frame.in_nonprob, 1)
    assert result.params["y"] == pytest.approx((weights * frame.y).sum() / weights.sum())


def test_svyby_user_function_with_subset_keeps_the_groups():
    def compute_positive_mean(formula, design):
        assert isinstance(design, dfs.DualFrameDesign)
        return dfs.svymean(formula, design.subset("x > 0"))

    result = dfs.svyby("~ y", "~ g", DESIGN, compute_positive_mean)
    assert list(result.params.index) == ["a", "b", "c"]
    assert_results_close(result, dfs.svyby("~ y", "~ g", DESIGN.subset("x > 0")))
