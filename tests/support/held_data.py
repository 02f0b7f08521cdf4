"""A frame with outcomes missing outside the samples, and helpers that compare its results."""

import numpy as np
import pytest
from assertions import assert_close
from frames import AUGMENT, INCLUSION, generate_sampled_frame

import dfsurvey as dfs

METHODS = ["P", "Eff-sub", "Eff-sieve"]
parametrize_methods = pytest.mark.parametrize("method", METHODS)
# A correct inclusion model fails its test in 5% of draws, which is irrelevant to these tests.
ignore_model_checks = pytest.mark.filterwarnings(
    "ignore::dfsurvey.errors.InclusionModelWarning",
    "ignore::dfsurvey.errors.WeakIdentificationWarning",
)
# For tests that pass the same options to several methods, some of which ignore an option.
ignore_unused_options = pytest.mark.filterwarnings(
    "ignore:.*(` is not used|cannot use the outcome)"
)
# Over many valid draws, the tests of the assumptions have false positives.
ignore_false_positives = pytest.mark.filterwarnings(
    "ignore:(By the (weights|frame)|By `totals`|The (frame has|population size)|.* recorded alike)"
)

TRUTH = generate_sampled_frame(size=2000)
SAMPLED = TRUTH.in_prob | TRUTH.in_nonprob
PROB_ONLY = TRUTH.index[TRUTH.in_prob & ~TRUTH.in_nonprob]
NONPROB_ONLY = TRUTH.index[TRUTH.in_nonprob & ~TRUTH.in_prob]
FRAME = TRUTH.assign(
    p=TRUTH.p.where(TRUTH.in_prob), **{name: TRUTH[name].where(SAMPLED) for name in "ybs"}
)


def replace_cells(column, rows, value, frame=FRAME):
    """Return a copy of `frame` with `column` set to `value` in `rows`."""
    frame = frame.copy()
    frame.loc[rows, column] = value
    return frame


def split_tables():
    """Return the survey, the panel and the register, each with only its observed columns."""
    frame = FRAME.assign(id=np.arange(len(FRAME)) + 100)
    survey = frame[frame.in_prob].drop(columns="in_prob").rename(columns={"in_nonprob": "panel"})
    panel = frame.loc[frame.in_nonprob, ["id", "x", "g", "y", "b", "s"]]
    return survey, panel, frame[["id", "x", "g"]]


def build_design_from_samples(*tables, **arguments):
    """Build a design from `tables`; `arguments` overrides the default models."""
    defaults = {"probs": "p", "inclusion": INCLUSION, "augment": AUGMENT}
    return dfs.DualFrameDesign.from_samples(*tables, **defaults | arguments)


def run_basic_analyses(design, method, **options):
    """Return means, domain means and a regression from `design` by `method`."""
    return [
        dfs.svymean("~ y + s", design, method, **options),
        dfs.svyby("~ y", "~ g", design, method=method, **options),
        dfs.svyglm("y ~ x + g", design, method, **options),
    ]


def run_all_analyses(design, method, **options):
    """Return the values from each public analysis of `design`, mostly in frame-defined domains."""
    subset, arguments = design.subset("x > 0"), {"method": method, **options}
    results = [
        dfs.svyby("~ y + s", "~ g", design, dfs.svytotal, **arguments),
        dfs.svyby("y ~ x", "~ g", design, dfs.svyglm, **arguments),
        dfs.svyratio("~ y", "~ b", subset, **arguments),
        dfs.svyquantile("~ y", subset, [0.25, 0.5], **arguments),
        dfs.svyciprop("~ b", subset, **arguments),
        dfs.svysolve(lambda theta, data: data["y"] - np.exp(theta), subset, 0.0, **arguments),
    ]
    return np.concatenate(
        [
            *(np.r_[result.params, result.bse, np.ravel(result.conf_int())] for result in results),
            np.ravel(dfs.svytable("~ g + s", design, **arguments)),
            [dfs.svyttest("y ~ s", subset, **arguments).pvalue],
            [dfs.svychisq("~ g + s", subset, **arguments).pvalue],
            [dfs.svyweights("~ y", subset, **arguments).sum()],
            dfs.compare("~ y", subset, [method], **options).table["estimate"],
        ]
    )


def assert_results_close(actual, expected, tolerance=1e-8):
    """Compare the estimates, standard errors and intervals of two results or lists of results."""
    if not isinstance(actual, list):
        actual, expected = [actual], [expected]
    for actual_result, expected_result in zip(actual, expected, strict=True):
        assert np.isfinite(expected_result.bse).all()
        scale = tolerance * float(np.abs(expected_result.params).max())
        assert_close(actual_result.params, expected_result.params, rtol=0, atol=scale)
        assert_close(actual_result.bse, expected_result.bse, rtol=tolerance)
        assert_close(actual_result.conf_int(), expected_result.conf_int(), rtol=0, atol=scale)


def compute_union_weights(frame):
    """Return Eff-sub's weights: 1 in the non-probability sample, and otherwise 1/p if sampled."""
    return np.where(frame.in_nonprob, 1, np.where(frame.in_prob, 1 / frame.p, 0))


def compute_weighted_mean(values, weights):
    """Return the mean of `values`, ignoring rows whose `weights` are 0."""
    has_weight = np.asarray(weights) != 0
    return np.average(
        np.asarray(values, dtype=float)[has_weight], weights=np.asarray(weights)[has_weight]
    )
