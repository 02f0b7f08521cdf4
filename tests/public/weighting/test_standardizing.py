"""Standardisation under the pooling methods. tests/verbs holds one sample against R."""

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design, generate_sampled_frame
from held_data import assert_results_close, ignore_model_checks

import dfsurvey as dfs

pytestmark = ignore_model_checks
FRAME = generate_sampled_frame()
DUAL, SHARES = build_linked_design(FRAME), {"a": 0.1, "b": 0.3, "c": 0.6}
STANDARDIZED = dfs.svystandardize(DUAL, "~ g", "~ s", SHARES)


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_svystandardize_pooled_mean_combines_cell_means(method):
    cells = dfs.svyby("~ y", "~ s + g", DUAL, method=method, augment="~0")
    expected = dfs.svycontrast(cells, np.kron(np.eye(2), list(SHARES.values())))
    actual = dfs.svyby("~ y", "~ s", STANDARDIZED, method=method, augment="~0")
    assert_close([actual.params, actual.bse], [expected.params, expected.bse], 1e-6)


@pytest.mark.parametrize("method", ["P-AUG", "Eff-sub", "Eff-adaptive", "Eff-shrink"])
def test_svystandardize_with_frame_keeps_standard_shares(method):
    truth = FRAME.groupby(["s", "g"]).y.mean().unstack() @ list(SHARES.values())
    actual = dfs.svyby("~ y", "~ s", STANDARDIZED, method=method)
    assert (np.abs(actual.params - truth) < 3.5 * actual.bse).all()
    total = dfs.svytotal("~ g", STANDARDIZED, method).params
    assert_close(total / total.sum(), list(SHARES.values()), rtol=1e-6)


def test_svystandardize_method_p_matches_one_sample_design():
    one = dfs.svydesign(data=FRAME[FRAME.in_prob], probs="p")
    one = dfs.svystandardize(one, "~ g", "~ s", SHARES)
    assert_results_close(dfs.svyglm("y ~ x", STANDARDIZED, "P"), dfs.svyglm("y ~ x", one), 1e-6)
    assert_close(dfs.weights(STANDARDIZED), dfs.weights(one))


def test_svystandardize_invalid_input_warns_or_raises():
    with warns_finding("empty_cells"):
        dfs.svystandardize(DUAL.subset("g != 'c' | s == 'u'"), "~ g", "~ s", SHARES)
    incomplete_design = build_linked_design(
        FRAME.assign(g=FRAME.g.mask(FRAME.x > 2)), augment="~ x"
    )
    for design, population, code, mentions in [
        (DUAL, [1, 2], "invalid_totals", ["`population`", "3 levels"]),
        (DUAL, SHARES | {"d": 1}, "invalid_totals", ["'d'"]),
        (incomplete_design, SHARES, "missing_values", ["excluding_missing"]),
        (STANDARDIZED, SHARES, "unsupported_design", ["`design`"]),
    ]:
        with raises_error(code, mentions=mentions):
            dfs.svystandardize(design, "~ g", population=population)
    with raises_error("method_not_applicable"):
        dfs.svymean("~ y", STANDARDIZED, "DR")
    with raises_error("unsupported_design", mentions="svystandardize"):
        dfs.check_inclusion("~ y", STANDARDIZED)
