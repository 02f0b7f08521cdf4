"""With sparse data, estimates stay in range and covariances stay positive semidefinite."""

import warnings

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from hypothesis import given, settings
from hypothesis import strategies as st

import dfsurvey as dfs


def build_register_design(seed, uncovered_count, size=600):
    """Return a frame and design whose register lacks `uncovered_count` of the survey's rows."""
    rng = np.random.default_rng(seed)
    x, index = rng.normal(size=size), np.arange(size)
    frame = pd.DataFrame({"x": x, "g": rng.choice(list("abcd"), size), "p": 0.1})
    frame["y"] = 10 + x + rng.normal(size=size)
    frame["z"] = rng.normal(size=size)
    frame["in_prob"], frame["in_nonprob"] = index % 10 == 0, index >= 10 * uncovered_count
    return frame, dfs.DualFrameDesign(frame, in_prob="in_prob", in_nonprob="in_nonprob", probs="p")


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(1, 6))
def test_svytotal_few_rows_outside_register_does_not_extrapolate(seed, uncovered_count):
    """The implied mean of the uncovered units lies within the range of the outcome."""
    frame, design = build_register_design(seed, uncovered_count)
    total = dfs.svytotal("y ~ x + g", design).params["y"]
    implied = (total - frame.y[frame.in_nonprob].sum()) / (10 * uncovered_count)
    assert frame.y.min() < implied < frame.y.max()


@pytest.mark.filterwarnings("ignore::dfsurvey.errors.DFSurveyWarning")
@pytest.mark.parametrize(("name", "uncovered_count"), [("x", 3), ("z", 12)])
def test_svyglm_few_rows_outside_register_adds_no_noise(name, uncovered_count):
    """The frame knows x and not z. It has nothing to add to either slope."""
    differences, errors = [], []
    for seed in range(20):
        frame, design = build_register_design(seed, uncovered_count)
        augmented, unaugmented = (
            dfs.svyglm(f"y ~ {name}", design, augment=augment).params[name]
            for augment in ("~ x", "~0")
        )
        differences.append(augmented - unaugmented)
        errors.append(unaugmented - np.polyfit(frame[name], frame.y, 1)[0])
    assert np.linalg.norm(differences) < np.sqrt(1.1**2 - 1) * np.linalg.norm(errors)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 3), min_size=2, max_size=5),
    st.sampled_from(["adjust", "average", "remove"]),
    st.sampled_from([dfs.svymean, dfs.svytotal]),
    st.integers(0, 10_000),
)
def test_covariance_with_lonely_psus_is_positive_semidefinite(psus, rule, function, seed):
    rng, strata = np.random.default_rng(seed), np.repeat(np.arange(len(psus) + 2), [1, 3, *psus])
    psu = np.repeat(np.arange(len(strata)), 2)
    data = pd.DataFrame({"h": strata[psu], "psu": psu, "y": rng.normal(10, 2, len(psu))})
    data["side"] = (data.h + (rng.random(len(psu)) < 0.3)) % 3
    design = dfs.svydesign(data, ids="psu", strata="h", probs=0.1, lonely_psu=rule)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfs.DFSurveyWarning)
        result, overall = dfs.svyby("~ y", "~ side", design, function), function("~ y", design)
    has_standard_error = result.bse.notna()
    matrix = result.cov_params().loc[has_standard_error, has_standard_error].to_numpy()
    assert np.linalg.eigvalsh(matrix).min(initial=0) > -1e-9 * matrix.trace() - 1e-12
    if function is dfs.svytotal and rule != "average" and has_standard_error.all():
        assert matrix.sum() == pytest.approx(overall.bse["y"] ** 2)


@pytest.mark.parametrize("function", [dfs.svymean, dfs.svytotal])
def test_svyby_level_absent_from_group_is_zero(function):
    frame, _ = build_register_design(0, 40)
    frame = frame.assign(side=frame.x > 0, g=frame.g.mask((frame.x > 0) & (frame.g == "d"), "a"))
    design = dfs.DualFrameDesign(frame, in_prob="in_prob", in_nonprob="in_nonprob", probs="p")
    with warns_finding("constant_outcome"):
        result = dfs.svyby("~ g", "~ side", design, function, augment="~ g")
    assert result.params.iloc[-1] == 0 and np.isnan(result.bse.iloc[-1])


ROWS = np.arange(200)
RARE_EVENTS = pd.DataFrame({"psu": ROWS // 10, "z": np.where(ROWS % 10 == 0, "rare", "usual")})
RARE_EVENTS["event"] = np.where(RARE_EVENTS.z == "rare", ROWS == 0, ROWS % 3 == 0)


def test_svyglm_separated_replicate_is_linearized():
    design = dfs.svydesign(RARE_EVENTS, ids="psu", probs=0.1)
    linearised = dfs.svyglm("event ~ z", design, family="binomial")
    with warns_finding("failed_replicates"):
        replicated = dfs.svyglm("event ~ z", dfs.as_svrepdesign(design), family="binomial")
    assert_close(replicated.bse, linearised.bse, rtol=0.1)


@pytest.mark.parametrize(("order", "mentions"), [(1, "reference level of z"), (-1, "z[T.rare]")])
def test_svyglm_level_without_events_raises_convergence_error(order, mentions):
    data = RARE_EVENTS[1:].assign(z=pd.Categorical(RARE_EVENTS.z[1:], ["rare", "usual"][::order]))
    with raises_error("no_convergence", mentions=mentions, error_class=dfs.ConvergenceError):
        dfs.svyglm("event ~ z", dfs.svydesign(data, probs=0.1), family="binomial")


def test_svyby_group_with_all_outcomes_missing_warns():
    data = RARE_EVENTS.assign(y=np.where(RARE_EVENTS.z == "rare", np.nan, ROWS))
    with warns_finding("empty_domain"):
        dfs.svyby("~ y", "~ z", dfs.svydesign(data, probs=0.1), na_rm=True)
