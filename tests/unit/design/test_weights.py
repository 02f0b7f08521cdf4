"""Weights as they come: relative, zero, on the wrong scale, a panel's own, and replicates."""

import re

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from frames import build_linked_design
from held_data import FRAME, PROB_ONLY, SAMPLED, assert_results_close, split_tables

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode

SURVEY, PANEL, REGISTER = split_tables()
SURVEY = SURVEY.assign(w=1 / SURVEY.p)
W = 1 / FRAME.p
MEAN_ONE = SURVEY.w / SURVEY.w.mean()
link = dfs.DualFrameDesign.from_samples
FORMS = {
    "one table": lambda w, **more: build_linked_design(
        FRAME[SAMPLED].assign(w=w(W)), probs=None, weights="w", augment=None, **more
    ),
    "key": lambda w, **more: link(SURVEY, PANEL, on="id", weights=w(SURVEY.w), **more),
    "flag": lambda w, **more: link(SURVEY, PANEL, overlap="panel", weights=w(SURVEY.w), **more),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def get_sample(design):
    return design._survey.sample


@pytest.mark.parametrize(
    "weights",
    [
        MEAN_ONE,
        MEAN_ONE.round(1),
        MEAN_ONE.round(),
        MEAN_ONE / 500,
        MEAN_ONE / MEAN_ONE.min() * 0.9,
        "~1",
        1,
    ],
)
@pytest.mark.parametrize("population", [{}, {"population_size": 50_000}])
def test_unlinked_design_relative_weights_emits_no_warning(weights, population):
    sample = get_sample(link(SURVEY, PANEL, weights=weights, **population))
    assert sample.has_relative_weights and not sample.is_certain.any()
    assert (sample.prob[sample.in_prob] > 0).all() and np.nanmax(sample.prob) < 1e-6


def test_weights_sum_below_nonprob_size_are_relative():
    assert get_sample(link(SURVEY, pd.concat([PANEL] * 9), weights="w")).has_relative_weights


def test_weights_few_below_one_are_absolute():
    weights = W.mask(FRAME.index.isin(PROB_ONLY[:3]), 0.6)
    for frame in (FRAME, FRAME[SAMPLED]):
        design = build_linked_design(frame.assign(w=weights), probs=None, weights="w", augment="~0")
        sample = get_sample(design)
        assert not sample.has_relative_weights and np.nanmax(sample.prob) < 1
        union = np.where(FRAME.in_nonprob, 1, weights.fillna(0))
        expected = np.average(FRAME.y.fillna(0), weights=union)
        assert dfs.svymean("~ y", design).params["y"] == pytest.approx(expected)


@each_form
def test_linked_relative_weights_need_rescaling(form):
    size = SURVEY.w.sum()
    with raises_error(ErrorCode.METHOD_NOT_APPLICABLE, mentions=["rescale=True"]):
        dfs.svymean("~ y", form(lambda w: w / w.mean()), "Eff-sub")
    with raises_error(ErrorCode.UNKNOWN_POPULATION, mentions=["population_size"]):
        form(lambda w: w / w.mean(), rescale=True)
    mended = form(lambda w: w / w.mean(), rescale=True, population_size=size)
    true = form(lambda w: w, population_size=size)
    assert_results_close(dfs.svytotal("~ y", mended), dfs.svytotal("~ y", true))


def test_rescale_with_frame_scales_replicates():
    design = build_linked_design(
        FRAME.assign(w=W / 7), probs=None, weights="w", rescale=True, pps="poisson"
    )
    assert dfs.weights(design).sum() == pytest.approx(len(FRAME))
    halves = np.random.default_rng(0).choice([0.5, 1.5], (len(SURVEY), 8))

    def total(weights, **more):
        replicates = {"repweights": weights.to_numpy()[:, None] * halves, "type": "Fay", "rho": 0.5}
        return dfs.svytotal(
            "~ y", dfs.svrepdesign(SURVEY, weights=weights, **replicates, **more), "P"
        )

    assert_results_close(
        total(MEAN_ONE, rescale=True, population_size=SURVEY.w.sum()), total(SURVEY.w)
    )


@each_form
@pytest.mark.parametrize("times", [0.45, 2, 100])
def test_design_wrong_weight_scale_warns(form, times):
    with warns_finding(FindingCode.OVERLAP_SIZE):
        form(lambda w: times * w)
    with warns_finding(FindingCode.WEIGHT_SUM):
        form(lambda w: times * w, population_size=len(FRAME))


@each_form
def test_design_wrong_population_size_does_not_suggest_rescale(form):
    with warns_finding(FindingCode.WEIGHT_SUM) as caught:
        form(lambda w: w, population_size=3 * len(FRAME))
    assert "rescale" not in str(caught[0].message)


def test_design_missed_links_does_not_suggest_rescale():
    panel = PANEL.assign(id=PANEL.id.where(PANEL.id % 4 == 0, -PANEL.id))
    with warns_finding(FindingCode.OVERLAP_SIZE) as caught:
        design = link(SURVEY, panel, on="id", weights="w", population_size=len(FRAME))
    assert "rescale" not in str(caught[0].message)
    assert [finding.code for finding in design.findings] == ["overlap_size"]
    assert "missed or false links" in " ".join(design.summary().split())


@pytest.mark.parametrize("frame", [FRAME, FRAME[SAMPLED]])
def test_design_probabilities_as_weights_warns(frame):
    with warns_finding(FindingCode.PROBS_AS_WEIGHTS):
        build_linked_design(frame, probs=None, weights="p", augment=None)


@pytest.mark.parametrize("zero", [0, 5.4e-79])
def test_zero_weight_rows_keep_psu_and_allow_missing_values(zero):
    rows = SURVEY.assign(psu=np.arange(len(SURVEY)) % 12)
    out = (rows.psu == 0) | (rows.x > 1)
    blank = rows.assign(w=rows.w.mask(out, zero), y=rows.y.mask(out), x=rows.x.mask(out))
    for clusters in ("psu", None):
        design = dfs.svydesign(blank, ids=clusters, weights="w")
        domain = dfs.svydesign(rows, ids=clusters, weights="w").subset(~out)
        assert_results_close(dfs.svyglm("y ~ x", design, "P"), dfs.svyglm("y ~ x", domain, "P"))
        assert_results_close(dfs.svytotal("~ y", design, "P"), dfs.svytotal("~ y", domain, "P"))
        assert dfs.degf(design) == dfs.degf(domain)
    pd.testing.assert_series_equal(dfs.weights(design), rows.w.mask(out, 0), check_names=False)


@each_form
@pytest.mark.parametrize("method", ["Eff-sub", "Eff-sieve"])
def test_zero_weight_overlap_row_stays_in_nonprob(form, method):
    out = SURVEY.index[::15]
    fewer = build_linked_design(
        FRAME[SAMPLED]
        .assign(in_prob=FRAME.in_prob & ~FRAME.index.isin(out))
        .query("in_prob or in_nonprob"),
        augment=None,
        pps="poisson",
    )
    design = form(lambda w: w.mask(w.index.isin(out), 0), pps="poisson")
    assert (design.n_prob, design.n_nonprob) == (fewer.n_prob, len(PANEL))
    options = {"inclusion": "~ y + x"} if method == "Eff-sieve" else {}
    actual, expected = (dfs.svymean("~ y", each, method, **options) for each in (design, fewer))
    assert_close(actual.params, expected.params, rtol=1e-6)


def test_nonprob_weights_are_applied_and_validated():
    own = np.resize([1.0, 2, 0, 5], len(PANEL))
    for given in ("w", own):
        sample = get_sample(link(SURVEY, PANEL.assign(w=own), weights="w", nonprob_weights=given))
        assert_close(sample.nonprob_weight[sample.in_nonprob], own[own > 0] / own[own > 0].mean())
        assert not sample.nonprob_weight[sample.in_prob].any()
    with raises_error(ErrorCode.CONFLICTING_ARGUMENTS, mentions=["nonprob_weights"]):
        link(SURVEY, PANEL, on="id", weights="w", nonprob_weights=own)
    with raises_error(ErrorCode.INVALID_WEIGHTS, mentions=["nonprob_weights"]):
        link(SURVEY, PANEL, weights="w", nonprob_weights=-own)


def test_levels_are_matched_across_case_and_may_be_in_one_table_only():
    panel = PANEL.assign(g=(" " + PANEL.g.astype(str).str.upper()).replace(" C", "b"))
    panel = panel.assign(
        g=panel.g.replace("b", " B").mask(panel.index.isin(panel.index[:2]), "new")
    )
    design = link(SURVEY, panel, weights=MEAN_ONE, inclusion="~ g")
    assert set(design._survey.get_columns(["g"]).g) == {"a", "b", "c", "new"}


def test_find_nonprob_missing_with_key_marks_nonresponse():
    silent = PANEL.id % 3 == 0
    panel = PANEL.assign(y=PANEL.y.mask(silent), x=PANEL.x.mask(silent))
    survey = link(SURVEY, panel, REGISTER, on="id", weights="w").update(z="y + 1")._survey
    expected = survey.get_columns(["id"]).id.isin(PANEL.id[silent])
    np.testing.assert_array_equal(survey.find_nonprob_missing("y"), expected)
    np.testing.assert_array_equal(survey.find_nonprob_missing("z"), expected)
    assert not survey.find_nonprob_missing("x").any()
    assert (
        link(SURVEY, panel, overlap="panel", weights="w")._survey.find_nonprob_missing("y") is None
    )
    assert build_linked_design(FRAME)._survey.find_nonprob_missing("y") is None


FACTORS = np.random.default_rng(1).choice([0.3, 1, 1.7], (len(SURVEY), 12))
PUBLIC = SURVEY.assign(**{f"PW{k + 1}": SURVEY.w * each for k, each in enumerate(FACTORS.T)})


def compute_replicate_total(table, repweights="PW[1-9]", **more):
    arguments = {"weights": "w", "type": "ACS"} | more
    return dfs.svytotal("~ y", dfs.svrepdesign(table, repweights=repweights, **arguments), "P")


def test_acs_replicates_default_to_mse():
    scores = (SURVEY.w * SURVEY.y).to_numpy()
    expected = np.sqrt(4 / 12 * ((scores @ (FACTORS - 1)) ** 2).sum())
    assert compute_replicate_total(PUBLIC).bse["y"] == pytest.approx(expected)
    assert compute_replicate_total(PUBLIC, mse=False).bse["y"] < expected


@pytest.mark.parametrize(
    "other", [{"PW": 1}, {"PW": SURVEY.w}, {"PW0": SURVEY.w}, {"PW_FLAG": "Y"}]
)
def test_repweights_pattern_skips_flags_and_full_weight(other):
    assert_results_close(
        compute_replicate_total(PUBLIC.assign(**other), "^PW"), compute_replicate_total(PUBLIC)
    )


def test_repweights_pattern_matching_two_series_raises():
    both = PUBLIC.join(PUBLIC.filter(like="PW").add_prefix("H"))
    with raises_error(ErrorCode.INVALID_REPLICATES, mentions=["'HPW1'"]):
        compute_replicate_total(both)


def test_repweights_on_different_scale_raises():
    with raises_error(ErrorCode.INVALID_REPLICATES, mentions=["'PW1'"]):
        compute_replicate_total(PUBLIC, weights="~ I(w / 3)")
    halved = dfs.svydesign(SURVEY, weights="~ I(w / 2)", strata="~ interaction(g, s)")
    assert_close(dfs.weights(halved), SURVEY.w / 2)
    crossed = dfs.svydesign(SURVEY, weights="w", strata=SURVEY.g.astype(str) + SURVEY.s.astype(str))
    assert_results_close(dfs.svymean("~ y", halved, "P"), dfs.svymean("~ y", crossed, "P"))


def test_repweights_nonzero_on_zero_weight_rows_warns():
    out = PUBLIC.x > 1
    zeroed = PUBLIC.copy()
    zeroed.loc[out, ["w", *PUBLIC.filter(like="PW")]] = 0
    assert_results_close(compute_replicate_total(zeroed), compute_replicate_total(PUBLIC[~out]))
    with warns_finding(FindingCode.REPLICATES_OF_ZERO_WEIGHT):
        compute_replicate_total(PUBLIC.assign(w=zeroed.w))


def test_brr_without_weights_uses_replicate_mean():
    halves = np.array([[2, 0, 2, 0], [0, 2, 0, 2], [2, 2, 0, 0], [0, 0, 2, 2]])
    design = dfs.svrepdesign(
        SURVEY[:4], repweights=halves * SURVEY.w[:4].to_numpy()[:, None], type="BRR"
    )
    assert_close(dfs.weights(design), SURVEY.w[:4])
    with warns_finding(FindingCode.EQUAL_WEIGHTS):
        dfs.svrepdesign(SURVEY[:4], repweights=halves, type="BRR", combined_weights=False)


def test_replicates_take_stated_psus_and_degrees_of_freedom():
    psu = np.arange(len(PUBLIC)) // 10
    design = dfs.svrepdesign(PUBLIC, weights="w", repweights="PW", type="ACS", ids=psu, degf=7)
    np.testing.assert_array_equal(design._survey.sampling.clusters, psu)
    assert dfs.degf(design) == 7


def test_deff_relative_weights_assumes_large_population():
    relative, huge = (dfs.svydesign(SURVEY, weights=w) for w in (MEAN_ONE, 1e9 * SURVEY.w))
    for function in (dfs.svymean, dfs.svytotal):
        assert_close(dfs.deff(function("~ y", relative)), dfs.deff(function("~ y", huge)))


def test_exported_weights_with_zero_weights_keep_row_labels():
    design = link(SURVEY, PANEL, weights=SURVEY.w.mask(SURVEY.x < 0, 0))
    exported = dfs.svyweights("~ y", design, "P")["prob"]
    assert_close(exported, SURVEY.w.iloc[exported.index])


@pytest.mark.parametrize("given", [{"weights": 1}, {"weights": "~1"}, {"probs": "~ 1"}])
def test_one_sample_with_weights_of_one_is_no_census(given):
    design = dfs.svydesign(SURVEY, **given)
    actual = dfs.svymean("~ y", design)
    assert design.population_size is None
    assert actual.bse["y"] == pytest.approx(SURVEY.y.sem())
    assert dfs.deff(actual)["y"] == pytest.approx(1)


def test_svytotal_relative_weights_is_reported():
    assert "totals are on their scale" in str(
        dfs.svytotal("~ y", dfs.svydesign(SURVEY, weights=MEAN_ONE)).summary()
    )
    design = dfs.svydesign(SURVEY, weights=MEAN_ONE, population_size=9000)
    with raises_error(ErrorCode.ASSUMPTION_FAILED, mentions=["rescale=True"]):
        dfs.svytotal("~ y", design)
    with warns_finding(FindingCode.RELATIVE_TOTAL):
        dfs.svytotal("~ y", design, "P")


def test_summary_one_sample_omits_nonprob():
    design = dfs.svydesign(SURVEY, id="~1", weights="~w").subset("x > 0")
    result = dfs.svymean("~ y", design)
    assert_results_close(result, dfs.svymean("~ y", design, "P"))
    for text in (repr(design), design.summary(), str(result.summary())):
        assert not re.search("non-prob|overlap|Dual|Var/P", text)
    assert dfs.compare("~ y", design).table["method"].tolist() == ["P", "P-AUG"]


@pytest.mark.parametrize(
    ("arguments", "code", "mentions"),
    [
        ({"weights": None}, ErrorCode.MISSING_ARGUMENT, ["probs"]),
        ({"nest": "FALSE"}, ErrorCode.INVALID_TYPE, ["`nest`"]),
        ({"mse": "no"}, ErrorCode.INVALID_TYPE, ["`mse`"]),
        ({"degf": 0}, ErrorCode.INVALID_VALUE, ["`degf`"]),
        ({"weights": -SURVEY.w}, ErrorCode.INVALID_WEIGHTS, ["weights"]),
        ({"weights": 0 * SURVEY.w}, ErrorCode.INSUFFICIENT_DATA, ["0 rows"]),
        ({"stratum": "g"}, ErrorCode.UNKNOWN_ARGUMENT, ["'strata'"]),
    ],
)
def test_design_invalid_arguments_raises(arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svydesign(SURVEY, **{"weights": "w"} | arguments)


def add_replicate_columns(*stems):
    rng = np.random.default_rng(0)
    names = [f"{stem}{number}" for stem in stems for number in range(1, 13)]
    table = pd.DataFrame(rng.choice([5.0, 15.0], (40, len(names))), columns=names)
    return table.assign(w=10.0, flag=1, y=rng.normal(size=40))


@pytest.mark.parametrize("pattern", ["wave1_[1-12]", "wave1_[0-9]$"])
def test_repweights_incomplete_pattern_suggests_full_pattern(pattern):
    table = add_replicate_columns("wave1_", "wave2_")
    with raises_error(ErrorCode.INVALID_REPLICATES, mentions=["repweights"]) as caught:
        dfs.svrepdesign(table, weights="w", repweights=pattern, type="ACS")
    advised = str(caught.value).split("repweights='")[1].split("'")[0]
    design = dfs.svrepdesign(table, weights="w", repweights=advised, type="ACS")
    np.testing.assert_array_equal(dfs.weights(design, "analysis"), table.filter(like="wave1_"))


@pytest.mark.parametrize("non_replicate", ["w", "flag"])
def test_repweights_list_with_non_replicate_raises(non_replicate):
    table = add_replicate_columns("rep")
    listed = [non_replicate, *table.filter(like="rep")]
    for given in (listed, table[listed]):
        with raises_error(ErrorCode.INVALID_REPLICATES):
            dfs.svrepdesign(table, weights="w", repweights=given, type="ACS")


def test_repweights_second_half_sample_series_is_not_flags():
    table = add_replicate_columns("ra", "rb")
    design = dfs.svrepdesign(table, weights="w", repweights=table.filter(regex="^r"), type="ACS")
    assert dfs.weights(design, "analysis").shape[1] == 24


def test_one_sample_messages_omit_nonprob_advice():
    table = add_replicate_columns().assign(g=np.nan)
    with warns_finding(FindingCode.UNUSED_ARGUMENT):
        design = dfs.svydesign(table, weights="w", inclusion="~ y")
    with raises_error(ErrorCode.EMPTY_DOMAIN, mentions=["'g'"]):
        dfs.svyby("~ y", "~ g", design)
