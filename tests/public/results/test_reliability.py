"""What an estimate rests on, and the NCHS standards, against counts and scipy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dfsurvey as dfs

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
FRAME = dfs.datasets.wage_survey()
DESIGN = dfs.DualFrameDesign(FRAME, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p")


def build_binary_design(events, rows, clusters=None):
    """A sample of equal weights, whose clusters are dealt out in turn."""
    data = pd.DataFrame({"y": (np.arange(rows) < events) * 1.0, "w": 50.0})
    data["psu"] = np.arange(rows) % (clusters or rows)
    return dfs.svydesign(data=data, ids="~psu", weights="~w")


def get_details(design, formula="~ y"):
    return dfs.svymean(formula, design).tidy(details=True).iloc[0]


@pytest.mark.parametrize("method", ["P", "Eff-sub"])
def test_tidy_details_by_domain_counts_domain_rows(method):
    table = dfs.svyby("~ wage + smsa", "~ region", DESIGN, method=method).tidy(details=True)
    counts = FRAME.groupby("region", observed=True)[["in_prob", "in_nonprob"]].sum()
    assert table.n.tolist() == counts.in_prob.repeat(3).tolist()
    assert table.n_nonprob.tolist() == (counts.in_nonprob.repeat(3) * (method != "P")).tolist()
    assert table.outcome[:3].tolist() == ["wage", "smsa", "smsa"]
    assert table.level[:3].tolist() == [None, "no", "yes"]
    assert np.allclose(table.cv, table.std_error / table.estimate)


def test_row_counts_subset_and_contrast_cover_their_domains():
    rows = FRAME.query("ethnicity == 'afam'")
    text = str(dfs.svymean("~ wage", DESIGN.subset("ethnicity == 'afam'")).summary())
    assert f"{rows.in_prob.sum()} probability, {rows.in_nonprob.sum()} non-probability" in text
    gap = dfs.svycontrast(dfs.svyby("~ wage", "~ region", DESIGN), "west - south")
    assert gap.tidy(details=True).n[0] == FRAME.query("region in ['west', 'south']").in_prob.sum()


@pytest.mark.parametrize("method", ["P", "Eff-sub"])
def test_row_counts_overlap_flag_equal_those_with_key(method):
    survey, panel = FRAME[FRAME.in_prob == 1], FRAME[FRAME.in_nonprob == 1]
    flagged = dfs.DualFrameDesign.from_samples(survey, panel, overlap="in_nonprob", probs="pi_p")
    one, other = (dfs.svycrosstab("~ smsa + region", d, method).tidy() for d in (DESIGN, flagged))
    assert one[["n", "n_nonprob", "n_cell"]].equals(other[["n", "n_nonprob", "n_cell"]])


def test_tidy_details_proportion_has_korn_graubard_interval():
    data = FRAME[FRAME.in_prob == 1].assign(y=lambda rows: rows.wage > 700)
    design = dfs.svydesign(data=data, ids="~education", probs="~pi_p")
    row = dfs.svymean("~ y", design).tidy(details=True).iloc[1]
    p, df = row.estimate, data.education.nunique() - 1
    size = p * (1 - p) / row.std_error**2
    size *= (stats.t.ppf(0.975, len(data) - 1) / stats.t.ppf(0.975, df)) ** 2
    assert row.df == df
    assert row.kg_low == pytest.approx(stats.beta.ppf(0.025, size * p, size * (1 - p) + 1))
    assert row.kg_high == pytest.approx(stats.beta.ppf(0.975, size * p + 1, size * (1 - p)))


def test_korn_graubard_effective_size_is_capped_at_row_count():
    row = get_details(
        build_binary_design(205, 1000, clusters=10)
    )  # The clusters are all but alike.
    exact = stats.binomtest(205, 1000).proportion_ci()
    assert (row.kg_low, row.kg_high) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("events", "rows", "clusters", "reason"),
    [
        (10, 29, None, "fewer than 30 rows"),
        (20, 40, None, "interval 30 points wide or more"),
        (30, 60, None, ""),
        (5, 100, None, "interval wider than 130% of the estimate"),
        (95, 100, None, ""),  # Its complement fails, and it is still shown.
        (2, 1000, None, ""),  # A narrow interval passes, however large its relative width.
        (0, 1000, None, "no events"),
        (1000, 1000, None, "nothing but events"),
        (203, 1000, 8, "fewer than 8 degrees of freedom"),
        (203, 1000, 9, ""),
    ],
)
def test_reliability_proportion_follows_nchs_standards(events, rows, clusters, reason):
    row = get_details(build_binary_design(events, rows, clusters))
    assert (row.reason, row.reliable) == (reason, not reason)


def test_reliability_homogeneous_clusters_reduce_effective_size():
    data = pd.DataFrame({"psu": np.arange(1000) // 50, "w": 9.0}).eval("y = psu < 10")
    row = get_details(dfs.svydesign(data=data, ids="~psu", weights="~w"))
    assert row.reason == "effective sample size under 30"


def test_reliability_cv_applies_only_to_positive_quantities():
    data = pd.DataFrame({"y": [2.0] * 39 + [900], "w": 9.0})
    design = dfs.svydesign(data=data, ids="~1", weights="~w")
    assert get_details(design).reason == "CV over 30%"
    assert get_details(design, "~ I(y - 20)").reliable


def test_reliability_no_events_gives_upper_bound():
    design, bound = build_binary_design(0, 80), 1 - 0.025 ** (1 / 80)
    assert dfs.svyciprop("~ y", design).conf_int().iloc[0].tolist() == pytest.approx([0, bound])
    assert get_details(design).kg_high == pytest.approx(bound)
    assert f"{bound:.2g}" in str(dfs.svymean("~ y", design).summary())


def test_summary_interval_outside_unit_range_suggests_svyciprop():
    assert "svyciprop" in str(dfs.svymean("~ y", build_binary_design(1, 40)).summary())
    assert "svyciprop" not in str(dfs.svymean("~ y", build_binary_design(20, 40)).summary())
    assert "svyciprop" not in str(dfs.svymean("~ I(2 * y)", build_binary_design(1, 40)).summary())
