"""The default method tests its assumptions on every linked design, and warns once for a fault."""

import warnings

import numpy as np
import pandas as pd
import pytest
from assertions import warns_finding
from frames import build_linked_design, generate_sampled_frame
from scipy import stats

import dfsurvey as dfs
from dfsurvey.design.validation import assumption_tests

TRUTH = generate_sampled_frame(seed=3, size=12_000)
TRUTH = TRUTH.assign(id=TRUTH.index, psu=TRUTH.index % 150, h=TRUTH.index % 3)
REGISTER = TRUTH[["id", "x", "g"]]
TOTALS = {"x": TRUTH.x.sum(), "g": TRUTH.g.value_counts()}
POPULATIONS = {
    "frame": {"frame": REGISTER, "augment": "~ x + g"},
    "totals": {"totals": TOTALS, "augment": "~ x + g"},
    "neither": {},
}
SAMPLINGS = {
    "poisson": lambda construct: construct(pps="poisson"),
    "strata and clusters": lambda construct: construct(strata="h", ids="psu"),
    "replicates": lambda construct: dfs.as_svrepdesign(construct(ids="psu")),
    "calibrated": lambda construct: dfs.postStratify(construct(), "~ g", {"g": TOTALS["g"]}),
}
FORMS = [
    ("table", "frame", "poisson"),
    ("table", "neither", "replicates"),
    ("table", "totals", "calibrated"),
    ("key", "frame", "strata and clusters"),
    ("key", "neither", "calibrated"),
    ("flag", "frame", "replicates"),
    ("flag", "totals", "strata and clusters"),
    ("flag", "neither", "poisson"),
]


def build_design(link, population, sampling, shift=0.0, missed=0.0):
    """The panel's y is too high by `shift`, and a share of the links is `missed`."""
    population_arguments = dict(POPULATIONS[population])
    is_unlinked = (
        TRUTH.in_prob & TRUTH.in_nonprob & (np.random.default_rng(0).random(len(TRUTH)) < missed)
    )
    survey = TRUTH[TRUTH.in_prob].assign(in_nonprob=TRUTH.in_nonprob & ~is_unlinked)
    # One table, or a key, leaves a unit in both samples one value: the survey's.
    moved = TRUTH.y + shift * ((link == "flag") | ~TRUTH.in_prob)
    panel = TRUTH.assign(y=moved, in_prob=False)[TRUTH.in_nonprob]

    def construct(**overrides):
        arguments = {"probs": "p", **population_arguments, **overrides}
        if link == "table":
            rest = TRUTH[
                ~TRUTH.in_prob & ~TRUTH.in_nonprob & (arguments.pop("frame", None) is not None)
            ]
            table = pd.concat(
                [
                    survey,
                    panel[(is_unlinked | ~TRUTH.in_prob)[panel.index]],
                    rest[sum(is_unlinked) :],
                ]
            )
            return dfs.DualFrameDesign(
                table, in_prob="in_prob", in_nonprob="in_nonprob", **arguments
            )
        panel_table = panel[["id", "x", "g", "y"]]
        if link == "flag":
            return dfs.DualFrameDesign.from_samples(
                survey, panel_table, overlap="in_nonprob", **arguments
            )
        # A missed link is a key that belongs to another unit.
        other_units = TRUTH[~TRUTH.in_prob & ~TRUTH.in_nonprob].sample(
            is_unlinked.sum(), random_state=0
        )
        panel_table = pd.concat(
            [panel_table[~is_unlinked[panel_table.index]], other_units[panel_table.columns]]
        )
        return dfs.DualFrameDesign.from_samples(
            survey.drop(columns="in_nonprob"), panel_table, on="id", **arguments
        )

    return SAMPLINGS[sampling](construct)


def record_warnings(compute):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        return compute(), [record.message for record in records]


@pytest.mark.parametrize("form", FORMS, ids="-".join)
def test_assumption_tests_correct_data_pass(form):
    result = dfs.svymean("~ y", build_design(*form))
    subjects = " ".join(result.assumption_tests.subject)
    assert "Overlap" in subjects and "Measurement" in subjects
    assert ("Auxiliary" in subjects) == ("Population size" in subjects) == (form[1] != "neither")
    assert "Tests of the assumptions" in str(result.summary())


@pytest.mark.parametrize("form", FORMS, ids="-".join)
@pytest.mark.parametrize(
    ("fault", "code"), [({"shift": 0.6}, "measured_differently"), ({"missed": 0.3}, "overlap_size")]
)
def test_assumption_tests_fault_warns_once_and_falls_back(form, fault, code):
    design, _ = record_warnings(lambda: build_design(*form, **fault))
    result, (warning,) = record_warnings(lambda: dfs.svymean("~ y", design))
    assert warning.code == code
    message = str(warning)
    assert ("rescale" in message) == ("missed" in fault and form[1] == "neither")
    assert message in map(str, result.findings)
    expected = dfs.svymean("~ y", design, message.partition('method="')[2].partition('"')[0])
    assert (result.method, result.params["y"]) == (expected.method, expected.params["y"])
    assert abs(expected.params["y"] - TRUTH.y.mean()) < 3 * expected.bse["y"]


def test_compare_failed_assumption_warns_once():
    design = build_design("table", "frame", "poisson", shift=0.6)
    comparison, warned = record_warnings(
        lambda: dfs.compare("~ y", design, ["P", "Eff-sub", "Eff-adaptive"], inclusion="~ y + x")
    )
    assert [warning.code for warning in warned].count("measured_differently") == 1
    assert "Measurement (mean rank of 'y')" in str(comparison)
    assert comparison["P"].assumption_tests.empty


def build_srs_design(extra):
    """A simple random sample, and a frame with `extra` rows that are not in the population."""
    drawn = TRUTH.index.isin(TRUTH.sample(1099, random_state=0).index)
    frame = TRUTH.assign(in_prob=drawn, p=1099 / len(TRUTH))
    frame = pd.concat([frame, extra.assign(in_prob=False, in_nonprob=False)])
    return dfs.DualFrameDesign(frame, in_prob="in_prob", in_nonprob="in_nonprob", probs="p")


def test_weight_sum_mismatch_warns_only_for_totals():
    design = build_srs_design(TRUTH[:360])
    assert not dfs.svymean("~ y", design).findings
    with warns_finding("weight_sum") as records:
        dfs.svytotal("~ y", design, "Eff-sub")
    assert "rescale" not in str(records[0].message)


def test_out_of_scope_frame_rows_warn():
    design = build_srs_design(TRUTH[:360].assign(x=9.0))
    with (
        warns_finding("totals_differ"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "'x' reaches")
        dfs.svymean("y ~ x", design)


def test_keys_in_another_format_warn():
    survey, panel = TRUTH[TRUTH.in_prob], TRUTH.loc[TRUTH.in_nonprob, ["id", "y"]]
    keys = "A" + panel.id.astype(str)
    panel = panel.assign(id=keys.mask(panel.id % 7 == 0, "Z" + keys))
    design = dfs.DualFrameDesign.from_samples(
        survey.assign(id="A" + survey.id.astype(str)), panel, on="id", probs="p"
    )
    with warns_finding("uneven_links"):
        dfs.svymean("~ y", design)


@pytest.mark.parametrize("expected", [20, 40, 300])
def test_share_test_has_nominal_level(expected):
    """Against the binomial law: the chance of a p-value under 0.005 is about that, or less."""
    size, share = 1000, expected / 1000
    survey = dfs.svydesign(pd.DataFrame({"w": np.full(size, 1e4)}), weights="w")._survey
    tester = assumption_tests.AssumptionTester(survey.sample, survey.sampling)
    counts = np.arange(*stats.binom.ppf([1e-6, 1 - 1e-6], size, share).astype(int))
    rejected = [tester.test_share(np.arange(size) < count, share) < 0.005 for count in counts]
    assert 0.0005 < stats.binom.pmf(counts, size, share) @ rejected < 0.006


def test_measurement_test_skips_constant_variable():
    frame = generate_sampled_frame(1, 2000)
    frame["alone"] = frame["in_prob"] & ~frame["in_nonprob"] & (frame["x"] > 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = dfs.svymean("~ alone", build_linked_design(frame, augment="~ x + g"))
    assert "measured_differently" not in {finding.code for finding in result.findings}


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")
@pytest.mark.parametrize(("scale", "warned"), [(1, False), (0.01, True)])
def test_totals_test_distinguishes_missed_tail_from_other_units(scale, warned):
    """A sixth of the clusters are high, so one sample of 15 in fifteen has none of them."""
    rng, cluster = np.random.default_rng(0), np.arange(6000) // 20
    level = np.where(cluster % 6 == 0, 8, 1) * rng.uniform(0.6, 1.4, 300)[cluster]
    frame = pd.DataFrame({"x": level * rng.exponential(size=6000), "cluster": cluster})
    survey = frame[cluster % 18 == 1].assign(
        x=lambda rows: scale * rows.x, y=lambda rows: rows.index % 7
    )
    design = dfs.DualFrameDesign.from_samples(
        survey, survey, frame[["x"]], ids="cluster", weights=6000 / len(survey), augment="~ x"
    )
    codes = [finding.code for finding in dfs.svymean("~ y", design, "P-AUG").findings]
    assert ("totals_differ" in codes) == warned
