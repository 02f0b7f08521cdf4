"""Folds, and scikit-learn regressors as working regressions."""

import numpy as np
import pytest
from assertions import assert_close, raises_error
from frames import build_linked_design, draw_samples, generate_population, generate_sampled_frame
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode
from dfsurvey.estimators.tuning.rules import assign_folds

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")
CROSS_FITTED = ["P-AUG", "Eff-sub", "Eff-DML"]


@pytest.fixture(scope="module")
def frame():
    return generate_sampled_frame()


@pytest.fixture(scope="module")
def design(frame):
    return build_linked_design(frame, pps="poisson")


@pytest.mark.parametrize("number", [2, 3, 7])
def test_folds_are_even_within_each_membership_pattern(design, number):
    sample = design._survey.sample
    folds = assign_folds(sample, None, number, seed=0)
    pattern = 2 * sample.in_prob + sample.in_nonprob
    for rows in (pattern == 1, pattern == 2, pattern == 3, sample.in_prob):
        counts = np.bincount(folds[rows], minlength=number)
        assert len(counts) == number
        assert np.ptp(counts) <= 1


def test_assign_folds_cluster_is_not_split(design):
    sample = design._survey.sample
    clusters = np.where(sample.in_prob, np.arange(len(sample)) % 12, -1)
    folds = assign_folds(sample, clusters, 3, seed=0)
    homes = [np.unique(folds[clusters == cluster]).item() for cluster in range(12)]
    assert_array_equal(np.bincount(homes), [4, 4, 4])


@pytest.mark.parametrize(("tuning", "default"), [("auto", 5), ("primary", 2)])
def test_cross_fitting_depends_on_seed_and_fold_count(frame, tuning, default):
    def fit(**options):
        return dfs.svymean("y", build_linked_design(frame), "Eff-DML", tuning=tuning, **options)

    first = fit()
    assert first.diagnostics["folds"] == default
    assert fit(seed=0, folds=default).params["y"] == first.params["y"]
    for other in (fit(seed=1), fit(folds=10)):
        assert 0 < abs(other.params["y"] - first.params["y"]) < first.bse["y"]


@pytest.mark.parametrize(
    ("folds", "code", "mentions"),
    [(1, ErrorCode.INVALID_VALUE, []), (5000, ErrorCode.INVALID_VALUE, [])],
)
def test_cross_fitting_invalid_fold_count_raises(design, folds, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svymean("y", design, "Eff-DML", folds=folds)


@pytest.fixture(scope="module")
def generate_checkerboard():
    """An outcome that trees can learn and that an additive fit cannot."""
    rng = np.random.default_rng(0)
    units = generate_population(rng, 6000).assign(u=rng.normal(size=6000))
    units["y"] = 2 * ((units["x"] > 0.3) ^ (units["u"] > -0.3)) + rng.normal(0, 0.3, 6000)
    return draw_samples(rng, units)


@pytest.mark.parametrize("method", CROSS_FITTED)
def test_gradient_boosting_finds_an_interaction(generate_checkerboard, method):
    design = build_linked_design(generate_checkerboard, augment="~ x + u", pps="poisson")
    learner = HistGradientBoostingRegressor(max_iter=12, learning_rate=0.35, max_depth=3)
    boosted = dfs.svymean("y", design, method, learner=learner, folds=2)
    additive = dfs.svymean("y", design, method, tuning="linear")
    assert abs(boosted.params["y"] - generate_checkerboard["y"].mean()) < 3 * boosted.bse["y"]
    assert boosted.bse["y"] < 0.7 * additive.bse["y"]
    assert "HistGradientBoostingRegressor" in boosted.describe_methods()
    assert learner.random_state is None
    assert not hasattr(learner, "n_iter_")


class Memoriser(RegressorMixin, BaseEstimator):
    """Knows its training rows by heart, and predicts zero for any other."""

    def fit(self, features, target, sample_weight=None):
        self.seen_ = dict(zip(features[:, 0], target, strict=True))
        return self

    def predict(self, features):
        return np.array([self.seen_.get(value, 0.0) for value in features[:, 0]])


@pytest.mark.parametrize("tuning", ["auto", "primary"])
@pytest.mark.parametrize("method", CROSS_FITTED)
def test_no_row_is_predicted_by_a_learner_that_saw_it(design, method, tuning):
    zero = DummyRegressor(strategy="constant", constant=0.0)
    by_heart, blank = (
        dfs.svytotal("y", design, method, learner=learner, tuning=tuning, folds=2)
        for learner in (Memoriser(), zero)
    )
    assert_close(
        by_heart.tidy()[["estimate", "std_error"]], blank.tidy()[["estimate", "std_error"]]
    )


@pytest.mark.parametrize("method", CROSS_FITTED)
def test_learner_paper_rule_receives_paper_rows_and_weights(frame, method):
    """A weighted mean, whether as a learner or as the rule's own fit on a constant."""
    design = build_linked_design(frame, augment="~ x", frame_probs=True)
    options = {"tuning": "linear", "folds": 3}
    learnt = dfs.svytotal("y", design, method, learner=DummyRegressor(), **options)
    constant = dfs.svytotal("y", design, method, augment="~ 1", **options)
    assert abs(learnt.params["y"] - constant.params["y"]) < 0.02 * constant.bse["y"]


def test_learner_in_pipeline_receives_seed(design):
    learner = make_pipeline(StandardScaler(), ExtraTreeRegressor(max_depth=4))
    first, again = (dfs.svymean("y", design, learner=learner).params["y"] for _ in range(2))
    assert first == again


@pytest.mark.parametrize(
    ("options", "code", "mentions"),
    [
        ({"learner": Ridge}, ErrorCode.INVALID_TYPE, []),
        ({"learner": LogisticRegression()}, ErrorCode.INVALID_TYPE, []),
        ({"learner": KNeighborsRegressor()}, ErrorCode.INVALID_VALUE, ["sample_weight"]),
        ({"learner": PoissonRegressor()}, ErrorCode.USER_FUNCTION_FAILED, []),
        ({"learner": Ridge(), "method": "Eff-sieve"}, ErrorCode.CONFLICTING_ARGUMENTS, []),
        ({"learner": Ridge(), "augment": "~ 1"}, ErrorCode.MISSING_ARGUMENT, []),
    ],
)
def test_learner_unsupported_raises(design, options, code, mentions):
    with raises_error(code, mentions=mentions):
        dfs.svymean("y", design, **options)


def test_a_pipeline_takes_its_weights_under_metadata_routing():
    design = dfs.simulation.Scenario("S1", size=2000).design()
    learner = make_pipeline(StandardScaler(), ExtraTreeRegressor(max_depth=3))
    plain = dfs.svymean("y", design, learner=learner)
    with config_context(enable_metadata_routing=True):
        routed = dfs.svymean("y", design, learner=learner)
    assert routed.tidy().equals(plain.tidy())
