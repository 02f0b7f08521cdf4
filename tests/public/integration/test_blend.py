"""`balance` and `blend`."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from unlinked_pairs import build_unlinked_design, draw_unlinked_samples

import dfsurvey as dfs

SURVEY, PANEL = draw_unlinked_samples()
CORRECT_MODEL = "~ y + x + g"
REPLICATE_COUNT = 300


def generate_designs():
    relative = SURVEY.assign(w=SURVEY["w"] / SURVEY["w"].mean())
    yield pytest.param(
        build_unlinked_design(relative, PANEL, ids="psu", inclusion=CORRECT_MODEL), id="relative"
    )
    keyed = [table.rename_axis("id").reset_index() for table in (SURVEY, PANEL)]
    yield pytest.param(build_unlinked_design(*keyed, on="id", inclusion=CORRECT_MODEL), id="key")
    flagged = SURVEY.assign(both=SURVEY.index.isin(PANEL.index))
    yield pytest.param(
        build_unlinked_design(flagged, PANEL, overlap="both", inclusion=CORRECT_MODEL), id="flag"
    )
    jackknife = dfs.as_svrepdesign(
        build_unlinked_design(SURVEY, PANEL, ids="psu", inclusion=CORRECT_MODEL), type="JK1"
    )
    yield pytest.param(jackknife, id="replicates")
    yield pytest.param(
        dfs.as_svrepdesign(
            build_unlinked_design(SURVEY, PANEL, inclusion=CORRECT_MODEL), "bootstrap", 500
        ),
        id="bootstrap",
    )


@pytest.mark.parametrize("design", list(generate_designs()))
@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
def test_blend_replicates_reproduce_eff_sieve(design, tmp_path):
    dfs.blend(design, match="~0", replicates=REPLICATE_COUNT).to_csv(tmp_path / "blend.csv")
    table = pd.read_csv(tmp_path / "blend.csv", low_memory=False)
    weights = table.filter(like="blend_weight")
    sums = [weights.mul(values, axis=0).groupby(table["g"]).sum() for values in (table["z"], 1)]
    means, expected = sums[0] / sums[1], dfs.svyby("~ z", "~ g", design, method="Eff-sieve")
    # Under an overlap flag the weights differ from Eff-sieve's, so that none is negative.
    tolerance = expected.bse if "both" in table else 1e-7
    assert (abs(means["blend_weight"] - expected.params) < tolerance).all()
    # A bootstrap's standard error has a relative error of 1 / √(2 replicates).
    errors = means.iloc[:, 1:].std(axis=1)
    assert_close(errors, expected.bse, rtol=4 / np.sqrt(2 * REPLICATE_COUNT))
    assert (table["source"] != "nonprob").sum() == len(SURVEY)
    assert (table["source"] == "both").sum() == (design.n_overlap or 0)


def test_blend_unmatched_biased_columns_are_named():
    rng = np.random.default_rng(0)
    survey, panel = (
        table.assign(noise=rng.normal(size=len(table)), biased=rng.normal(size=len(table)))
        for table in (SURVEY, PANEL)
    )
    # Unbiased overall, and biased within groups.
    panel["biased"] += 0.5 * panel["g"].map({"a": 1, "b": -1, "c": 0, "d": 0})
    with warns_finding("blend_disagrees") as records:
        dfs.blend(build_unlinked_design(survey, panel), match="~0")
    message = str(records[0].message)
    assert all(f"'{name}'" in message for name in ("y", "k", "biased"))
    assert "'noise'" not in message


@pytest.mark.parametrize("trim", [2, 0.9])
def test_blend_trim_caps_weights_and_keeps_sum(trim):
    design = build_unlinked_design(SURVEY.drop(columns=["z", "k"]), PANEL, inclusion=CORRECT_MODEL)
    plain = dfs.blend(design, match="~0")["blend_weight"]
    trimmed = dfs.blend(design, match="~0", trim=trim)["blend_weight"]
    cap = 2 * plain.mean() if trim == 2 else plain.quantile(0.9)
    assert plain.max() > cap
    assert_close([trimmed.max(), trimmed.sum()], [cap, plain.sum()])
    with raises_error("invalid_value", mentions="`trim`"):
        dfs.blend(design, trim=0.01)
    with raises_error("unreachable_totals", mentions="`trim`"):
        dfs.blend(design, trim=1.1)


def test_blend_source_column_is_renamed_and_subset_keeps_rows():
    design = build_unlinked_design(
        SURVEY.assign(source="phone").drop(columns=["z", "k"]), PANEL, inclusion=CORRECT_MODEL
    )
    with warns_finding("columns_renamed"):
        whole, part = dfs.blend(design), dfs.blend(design.subset("g == 'a'"))
    assert (whole["source_original"] == "phone").sum() == len(SURVEY)
    pd.testing.assert_frame_equal(part, whole[whole["g"] == "a"])


def test_balance_matches_direct_calculation():
    design = build_unlinked_design(SURVEY, PANEL, inclusion=CORRECT_MODEL)
    result = dfs.balance(design)
    table = result.tidy().set_index("term")
    assert list(table.index) == ["y", "x", "g[a]", "g[b]", "g[c]", "g[d]"]
    mean = np.average(SURVEY["y"], weights=SURVEY["w"])
    sd = np.average((SURVEY["y"] - mean) ** 2, weights=SURVEY["w"]) ** 0.5
    fit = dfs.svymean("~ y", design, "Eff-sieve").inclusion.params
    terms = pd.get_dummies(PANEL["g"]).add_prefix("g[T.").add_suffix("]").join(PANEL)
    inverse = 1 + np.exp(-terms.assign(Intercept=1)[fit.index].astype(float) @ fit)
    means = np.array([mean, PANEL["y"].mean(), np.average(PANEL["y"], weights=inverse)])
    assert_close(table.loc["y"], [*means, *(means[1:] - mean) / sd])
    assert table["smd"].abs().max() > 0.5 > 0.15 > table["smd_weighted"].abs().max()
    kish = [weights.sum() ** 2 / (weights**2).sum() for weights in (SURVEY["w"], inverse)]
    assert_close(result.effective_sizes, [kish[0], len(PANEL), kish[1]])
    assert f"{result.unmatched:.1%}" in str(result.summary())
    assert [label.get_text() for label in result.plot().get_yticklabels()] == list(table.index)


def test_balance_missing_level_gives_unmatched_share():
    with warns_finding("level_in_one_sample"):
        result = dfs.balance(
            build_unlinked_design(SURVEY, PANEL[PANEL["g"] != "d"], inclusion=None), "~ g"
        )
    assert_close(result.unmatched, np.average(SURVEY["g"] == "d", weights=SURVEY["w"]))


def test_balance_unfittable_model_compares_unweighted_panel():
    shifted = PANEL.assign(x=PANEL["x"] + 10)
    with pytest.warns(dfs.DFSurveyWarning):
        result = dfs.balance(build_unlinked_design(SURVEY, shifted))
    assert "inclusion_model_fails" in [finding.code for finding in result.findings]
    table = result.tidy().set_index("term")
    assert table.loc["x", "panel"] == pytest.approx(shifted["x"].mean())
    assert table[["panel_weighted", "smd_weighted"]].isna().all(axis=None)
    assert result.unmatched == pytest.approx(1)
    assert "weighted panel\n" not in str(result.summary()) and result.plot()


@pytest.mark.parametrize("function", [dfs.balance, dfs.blend])
def test_blend_and_balance_unsupported_design_raises(function):
    with raises_error("unsupported_design", mentions=function.__name__):
        function(dfs.svydesign(SURVEY, weights="w"))
    with raises_error("missing_argument", mentions=[function.__name__, "'x', 'g'"]):
        function(build_unlinked_design(SURVEY, PANEL, inclusion=None))


@pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
def test_blend_negative_replicates_warn():
    survey = SURVEY.assign(h=SURVEY["psu"] // 2).query("psu < 96")
    design = build_unlinked_design(survey, PANEL, ids="psu", strata="h", inclusion=CORRECT_MODEL)
    for options in ({"type": "BRR"}, {"type": "Fay", "fay_rho": 0.3}, {"type": "bootstrap"}):
        table = dfs.blend(dfs.as_svrepdesign(design, **options), replicates=20)
        assert table.filter(like="blend_weight").min(axis=None) >= 0
    with warns_finding("negative_replicates"):
        dfs.blend(dfs.as_svrepdesign(design, type="JKn"), replicates=20)
