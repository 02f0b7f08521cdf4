"""Results built from given numbers, with no analysis behind them."""

import numpy as np
import pandas as pd
import pytest

from dfsurvey.analysis.estimates import AnalysisMetadata, Estimates, HypothesisTest
from dfsurvey.integration.check_inclusion import InclusionCheck
from dfsurvey.integration.comparison import Comparison
from dfsurvey.results.base import get_estimates
from dfsurvey.results.result import Result


@pytest.fixture
def make_result():
    """Return a maker of results with a full report."""

    def make_result(
        names=("wage", "education"),
        estimate=(600, 13),
        errors=(10, 0.1),
        *,
        method="Eff-sieve",
        statistic="mean",
        pvalue=0.4,
        text="wage",
        **options,
    ):
        model = Estimates.from_arrays(
            ["Intercept", f"log({text})"],
            [-5, 0.6],
            np.diag([0.25, 0.01]),
            statistic="coefficient",
            metadata=AnalysisMetadata(method),
        )
        metadata = AnalysisMetadata(
            method=method,
            formulas={"Outcome": f"~ {text}", "Inclusion": f"~ log({text})"},
            target="finite population",
            design="stratified 2-stage cluster sample (3 strata, 40 PSUs), without replacement",
            domain=f"{text} > 0",
            n_prob=1000,
            n_nonprob=4000,
            n_overlap=150,
            population_size=28155.0,
            assumption="the inclusion model is right",
            notes=(f"A note on {text}.",),
            agreement=HypothesisTest("Agreement with Eff-sub", 0.7, 1, pvalue, "chi2"),
            inclusion=model,
            diagnostics={"basis": {"x": 4}, "penalties": np.ones(2), "steps": [1, 2]},
        )
        return Result(
            Estimates.from_arrays(
                names,
                estimate,
                np.diag(np.square(errors)),
                statistic=statistic,
                metadata=metadata,
                **{"relative_variance": 0.5, **options},
            )
        )

    return make_result


@pytest.fixture
def make_comparison(make_result):
    def make_comparison(text="wage", names=("wage", "education")):
        results = {
            method: make_result(names, (600 + shift, 13), method=method, pvalue=pvalue, text=text)
            for method, shift, pvalue in [("P", 0, 0.5), ("Eff-sub", 5, 0.3), ("CLW+P", 40, 0.001)]
        }
        return Comparison(results, {"MI": f"It needs a model for {text}."})

    return make_comparison


@pytest.fixture
def make_inclusion_check(make_result):
    def make_inclusion_check(text="west"):
        omitted = pd.DataFrame(
            {"term": [text, "age"], "statistic": [25, 1.0], "df": [3, 1], "p_value": [2e-5, 0.32]}
        )
        counts = pd.DataFrame(
            {
                "variable": ["region", "region", "region", "age", "age"],
                "level": ["east", "south", text, "(0, 40]", "(40, 90]"],
                "observed": [2100, 1900, 0, 2500, 1500],
                "fitted": [2050, 1750.5, 199.5, 2480, 1520],
                "std_error": [40, 90, 15, 35, np.nan],
                "p_value": [0.21, 0.1, 1e-40, 0.57, np.nan],
            }
        )
        result = make_result(text=text)
        return InclusionCheck(
            4e-5, result.agreement, omitted, counts, get_estimates(result).metadata, f"Add {text}."
        )

    return make_inclusion_check
