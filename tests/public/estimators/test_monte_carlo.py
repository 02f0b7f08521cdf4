"""No bias and honest standard errors, for a mean and a logistic regression."""

import numpy as np
import pytest
import statsmodels.api as sm
from frames import build_linked_design, draw_samples, generate_population
from held_data import ignore_false_positives
from scipy import stats

import dfsurvey as dfs

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.InclusionModelWarning")

METHODS = ["P", "P-AUG", "Eff-sub", "Eff-sieve"]
DRAWS = 150
# Two targets, four methods, three estimates and three checks share a false-alarm rate of 1%.
LEVEL = 0.01 / 72


def census(people):
    logit = sm.Logit(people["b"], sm.add_constant(people["x"])).fit(disp=False)
    return np.r_[people["y"].mean(), logit.params]


def run_analyses(frame, target):
    """Estimates, standard errors and limits, by method and then by estimate."""
    design, actual = build_linked_design(frame, pps="poisson"), []
    for method in METHODS:
        mean = dfs.svymean("y", design, method, target=target)
        fit = dfs.svyglm("b ~ x", design, method, family="binomial", target=target)
        actual.append(np.vstack([np.c_[r.params, r.bse, r.conf_int()] for r in (mean, fit)]))
    return actual


@pytest.mark.parametrize("target", ["finite", "superpopulation"])
@ignore_false_positives
def test_methods_repeated_samples_are_unbiased_with_valid_standard_errors(target):
    rng = np.random.default_rng(0)
    people = generate_population(rng)
    truth = census(people) if target == "finite" else [2.15 + 0.3 * np.exp(-2), -0.5, 0.8]
    runs = [
        run_analyses(
            draw_samples(rng, people if target == "finite" else generate_population(rng)), target
        )
        for _ in range(DRAWS)
    ]
    estimate, error, low, high = np.moveaxis(np.array(runs), -1, 0)
    dispersion, critical = estimate.std(axis=0, ddof=1), stats.t.isf(LEVEL / 2, DRAWS - 1)

    assert (abs(estimate.mean(axis=0) - truth) < critical * dispersion / np.sqrt(DRAWS)).all()
    ratio = (DRAWS - 1) * dispersion**2 / (error**2).mean(axis=0)
    least, most = stats.chi2.interval(1 - LEVEL, DRAWS - 1)
    assert ((least < ratio) & (ratio < most)).all()
    covered = ((low < truth) & (truth < high)).sum(axis=0)
    assert (covered >= stats.binom.ppf(LEVEL, DRAWS, 0.95)).all()
    # Each method knows more than the one before it.
    assert (np.diff(error.mean(axis=0)[:, 0]) < 0).all()
