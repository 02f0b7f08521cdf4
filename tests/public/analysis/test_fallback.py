"""A failed test of the assumptions changes the default method, in every function."""

import warnings

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error
from frames import generate_sampled_frame

import dfsurvey as dfs

POPULATION = generate_sampled_frame(seed=3, size=8000)
POPULATION = POPULATION.assign(
    id=POPULATION.index,
    w=1 / POPULATION.p,
    t=np.exp(POPULATION.y / 4),
    event=1 * (POPULATION.index % 5 > 0),
    k=np.random.default_rng(0).choice(["a", "b"], len(POPULATION), p=[0.75, 0.25]),
)
COLUMNS = ["x", "g", "y", "t", "event", "k"]
SURVEY = POPULATION.loc[POPULATION.in_prob, [*COLUMNS, "w", "in_nonprob"]]
PANEL = POPULATION.loc[POPULATION.in_nonprob, COLUMNS]
FRAME = POPULATION[["x", "g"]]
SHIFTED_PANEL = PANEL.assign(y=PANEL.y + 1.5, t=PANEL.t * 2)
RECODED_PANEL = PANEL.assign(k=PANEL.k.map({"a": "b", "b": "a"}))
SHIFTED_FRAME = FRAME.assign(x=FRAME.x + 0.5)


def record_warnings(function, *args, **kwargs):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        result = function(*args, **kwargs)
    return result, [
        record for record in records if issubclass(record.category, dfs.DFSurveyWarning)
    ]


def make_design(survey=SURVEY, panel=PANEL, frame=FRAME, **options):
    defaults = {"overlap": "in_nonprob", "weights": "w", "pps": "poisson"}
    defaults |= {} if frame is None else {"augment": "~ x + g"}
    constructor = dfs.DualFrameDesign.from_samples
    return record_warnings(constructor, survey, panel, frame, **defaults | options)[0]


def get_warning_codes(result):
    return [finding.code for finding in result.findings if finding.warns]


def assert_same_estimates(actual, expected):
    assert actual.method == expected.method
    assert_close([actual.params, actual.bse], [expected.params, expected.bse])


def draw_wage_samples():
    population = dfs.datasets.cps1988()[["wage"]].assign(id=lambda table: range(len(table)))
    join_probability = 1 / (1 + np.exp(9.3 - 1.5 * np.log(population.wage)))
    panel = population[np.random.default_rng(1).random(len(population)) < join_probability]
    survey = population.sample(4000, random_state=1).assign(w=len(population) / 4000)
    return population.wage.mean(), survey, panel


def test_svymean_linked_weights_on_wrong_scale_covers_the_population_mean():
    expected, survey, panel = draw_wage_samples()
    design = make_design(survey.assign(w=100.0), panel, None, overlap=None, on="id", pps=None)
    result, records = record_warnings(dfs.svymean, "~ wage", design)
    assert (result.method, len(records), get_warning_codes(result)) == ("P", 1, ["overlap_size"])
    assert abs(result.params["wage"] - expected) < 3 * result.bse["wage"]


def test_svymean_panel_in_another_unit_covers_the_population_mean():
    expected, survey, panel = draw_wage_samples()
    survey = survey.assign(in_nonprob=survey.id.isin(panel.id))
    design = make_design(survey, panel.assign(wage=4.33 * panel.wage), None, pps=None)
    result, _ = record_warnings(dfs.svymean, "~ wage", design)
    assert get_warning_codes(result) == ["measured_differently"]
    assert abs(result.params["wage"] - expected) < 3 * result.bse["wage"]


UNAUGMENTED = {"method": "Eff-sub", "augment": "~0"}
UNLINKED = {"overlap": None}
MISSED_LINKS = SURVEY.assign(in_nonprob=SURVEY.in_nonprob & (SURVEY.index % 2 == 0))
FAULTS = {
    "measurement": ({"panel": SHIFTED_PANEL}, "measured_differently", {"method": "P-AUG"}),
    "measurement, no frame": (
        {"panel": SHIFTED_PANEL, "frame": None},
        "measured_differently",
        {"method": "P"},
    ),
    "links": ({"survey": MISSED_LINKS}, "overlap_size", {"method": "P-AUG"}),
    "shared units removed": (
        {"panel": POPULATION.loc[POPULATION.in_nonprob & ~POPULATION.in_prob, COLUMNS]},
        "sources_differ",
        {"method": "P-AUG"},
    ),
    "constant in panel": ({"panel": PANEL.assign(y=0.0)}, "filled_in", {"method": "P-AUG"}),
    "frame totals": ({"frame": SHIFTED_FRAME}, "totals_differ", UNAUGMENTED),
    "frame duplicates": ({"frame": pd.concat([FRAME, FRAME])}, "weight_sum", UNAUGMENTED),
    "frame and measurement": (
        {"frame": SHIFTED_FRAME, "panel": SHIFTED_PANEL},
        "totals_differ",
        {"method": "P"},
    ),
    "weight scale": ({"survey": SURVEY.assign(w=3 * SURVEY.w)}, "weight_sum", {"method": "P"}),
    "relative weights": (
        {"survey": SURVEY.assign(w=SURVEY.w / SURVEY.w.mean()), "frame": None, "pps": None},
        "weight_sum",
        {"method": "P"},
    ),
    "unlinked, disjoint ranges": (
        {"panel": PANEL.assign(y=PANEL.y + 50), **UNLINKED},
        "sources_differ",
        {"method": "P-AUG"},
    ),
    "unlinked, frame totals": (
        {"frame": SHIFTED_FRAME, **UNLINKED},
        "totals_differ",
        {"method": "Eff-shrink", "augment": "~0", "inclusion": "~ x + g"},
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_svyby_failed_assumption_equals_the_fallback_and_warns_once(fault):
    arguments, code, fallback_options = FAULTS[fault]
    design = make_design(**arguments)
    result, records = record_warnings(dfs.svyby, "~ y", "~ g", design)
    assert (len(records), get_warning_codes(result)) == (1, [code])
    expected, _ = record_warnings(dfs.svyby, "~ y", "~ g", design, **fallback_options)
    assert_same_estimates(result, expected)


FUNCTIONS = {
    "svytotal": lambda design, **options: dfs.svytotal("~ y", design, **options),
    "augmenting formula": lambda design, **options: dfs.svymean("y ~ x", design, **options),
    "svyratio": lambda design, **options: dfs.svyratio("~ y", "~ t", design, **options),
    "svyquantile": lambda design, **options: dfs.svyquantile("~ y", design, 0.5, **options),
    "svyvar": lambda design, **options: dfs.svyvar("~ y", design, **options),
    "svyglm": lambda design, **options: dfs.svyglm("y ~ x", design, **options),
    "svycoxph": lambda design, **options: dfs.svycoxph("Surv(t, event) ~ x", design, **options),
    "svysolve": lambda design, **options: dfs.svysolve(
        lambda theta, data: data["y"] - theta, design, start=0, **options
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_default_method_shifted_outcome_equals_p_aug(name):
    design = make_design(panel=SHIFTED_PANEL)
    result, records = record_warnings(FUNCTIONS[name], design)
    assert len(records) == 1
    assert_same_estimates(result, FUNCTIONS[name](design, method="P-AUG"))


def test_named_method_shifted_outcome_runs_with_a_warning():
    result, records = record_warnings(
        dfs.svymean, "~ y", make_design(panel=SHIFTED_PANEL), "Eff-sub"
    )
    assert (result.method, len(records)) == ("Eff-sub", 1)
    assert get_warning_codes(result) == ["measured_differently"]


def test_fallback_unused_options_keeps_the_failed_test_and_warns_once():
    design = make_design(panel=SHIFTED_PANEL, frame=SHIFTED_FRAME)
    result, records = record_warnings(dfs.svymean, "~ y", design, augment="~ x", folds=3)
    assert (result.method, len(records)) == ("P", 1)
    assert {"totals_differ", "measured_differently"} <= {
        finding.code for finding in result.findings
    }
    assert result.assumption_tests.subject.str.startswith("Measurement").any()


def test_svymean_augmenting_formula_with_wrong_frame_drops_the_augmentation():
    design = make_design(frame=SHIFTED_FRAME)
    result, _ = record_warnings(dfs.svymean, "y ~ x", design)
    assert_same_estimates(result, dfs.svymean("~ y", design, **UNAUGMENTED))


def test_domains_recoded_variable_use_p_aug():
    design = make_design(panel=RECODED_PANEL)
    assert dfs.svymean("~ y", design).method == "Eff-sub"
    assert record_warnings(dfs.svyby, "~ y", "~ k", design)[0].method == "P-AUG"
    assert record_warnings(dfs.svymean, "~ y", design.subset("k == 'a'"))[0].method == "P-AUG"


@pytest.mark.parametrize(
    "arguments",
    [
        FAULTS["weight scale"][0],
        FAULTS["relative weights"][0],
        FAULTS["relative weights"][0] | UNLINKED | {"inclusion": "~ x"},
        {"survey": MISSED_LINKS, "frame": None},
        {"survey": SURVEY.assign(w=1.2 * SURVEY.w), "frame": None, "population_size": 8000}
        | UNLINKED
        | {"inclusion": "~ x"},
    ],
)
def test_svytotal_inconsistent_weight_scale_raises(arguments):
    design = make_design(**arguments)
    for function, formula in ((dfs.svytotal, "~ y"), (dfs.svytable, "~ g")):
        with raises_error("assumption_failed", mentions="rescale=True"):
            function(formula, design)
    assert record_warnings(dfs.svytotal, "~ y", design, "P")[0].method == "P"


def test_svytotal_rescaled_weights_uses_eff_sub():
    design = make_design(SURVEY.assign(w=3 * SURVEY.w), rescale=True)
    assert dfs.svytotal("~ y", design).method == "Eff-sub"


def test_svytotal_rounded_weights_uses_eff_sub():
    _, survey, panel = draw_wage_samples()
    survey = survey.assign(w=survey.w.round())
    design = make_design(
        survey, panel, None, overlap=None, on="id", pps=None, population_size=28155
    )
    assert record_warnings(dfs.svytotal, "~ wage", design)[0].method == "Eff-sub"


def test_svymean_outcome_filled_in_the_survey_raises():
    design = make_design(SURVEY.assign(y=0.0))
    with raises_error("assumption_failed", mentions="'y'"):
        dfs.svymean("~ y", design)
    result, _ = record_warnings(dfs.svymean, "~ y", design, "Eff-sub")
    assert "filled_in" in get_warning_codes(result)


def test_compare_shifted_outcome_runs_each_named_method():
    design = make_design(panel=SHIFTED_PANEL)
    comparison, records = record_warnings(dfs.compare, "~ y", design, ["P-AUG", "Eff-sub"])
    assert (comparison["Eff-sub"].method, len(records)) == ("Eff-sub", 1)


# Functions that run several analyses

SCENARIOS = pytest.mark.parametrize("fault", ["measurement", "frame totals"])


@SCENARIOS
def test_svysummary_failed_assumption_equals_the_fallback(fault):
    arguments, _, fallback_options = FAULTS[fault]
    design = make_design(**arguments)
    table, records = record_warnings(dfs.svysummary, "~ y", design, by="~ k")
    expected = dfs.svysummary("~ y", design, by="~ k", **fallback_options)
    assert len(records) == 1
    pd.testing.assert_frame_equal(table.to_frame(), expected.to_frame())


def test_svysummary_one_shifted_variable_keeps_the_default_for_the_others():
    design = make_design(panel=SHIFTED_PANEL)
    table, records = record_warnings(dfs.svysummary, "~ event + y + k", design)
    expected = dfs.svysummary("~ event + y + k", design, method={"y": "P-AUG"})
    assert len(records) == 1
    pd.testing.assert_frame_equal(table.to_frame(), expected.to_frame())


@pytest.mark.parametrize("percent", ["row", "column", "total"])
def test_svycrosstab_recoded_variable_equals_p_aug(percent):
    design = make_design(panel=RECODED_PANEL)
    table, records = record_warnings(dfs.svycrosstab, "~ k + g", design, percent=percent)
    expected = dfs.svycrosstab("~ k + g", design, method="P-AUG", percent=percent)
    assert len(records) == 1
    assert str(table) == str(expected)


@SCENARIOS
def test_refits_failed_assumption_use_the_method_of_the_fit(fault):
    arguments, _, fallback_options = FAULTS[fault]
    design = make_design(**arguments)

    def refit(**options):
        model = dfs.svyglm("y ~ x", design, **options)
        curve = dfs.svykm("Surv(t, event) ~ 1", design, **options)
        return model.get_margeff(), dfs.svypredmeans(model, "~ k", design), curve.at([1.5])

    actual_results, _ = record_warnings(refit)
    for actual, expected in zip(actual_results, refit(**fallback_options), strict=True):
        assert_same_estimates(actual, expected)


def test_svytable_ntotal_with_wrong_weight_scale_equals_p():
    design = make_design(**FAULTS["weight scale"][0])
    table, _ = record_warnings(dfs.svytable, "~ g", design, Ntotal=100)
    assert_close(table, dfs.svytable("~ g", design, method="P", Ntotal=100))


@pytest.mark.parametrize(("formula", "condition"), [("~ y", "k == 'b'"), ("~ x", "y > 2")])
def test_subset_values_filled_in_by_the_survey_keep_eff_sub(formula, condition):
    """The panel lacks most high or low values, which the survey supplies on the overlap only."""
    is_reported = (PANEL.y <= 2) | (PANEL.index % 4 == 0)
    for reported in (is_reported, ~is_reported | (PANEL.index % 4 == 0)):
        panel = PANEL.assign(y=PANEL.y.where(reported), id=PANEL.index)
        design = make_design(SURVEY.assign(id=SURVEY.index), panel, None, overlap=None, on="id")
        subset, _ = record_warnings(design.subset, condition)
        assert dfs.svymean(formula, subset, na_rm=True).method == "Eff-sub"
