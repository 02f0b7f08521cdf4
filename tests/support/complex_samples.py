"""One stratified two-stage sample, described in each of the ways that a design allows."""

from functools import cache

import numpy as np
import pandas as pd
from assertions import assert_close
from frames import build_linked_design, draw_samples, generate_population

METHODS = ["P", "P-AUG", "Eff-sub", "Eff-sieve", "Eff-DML", "Eff-adaptive"]
STRATUM_COUNT, PSUS_PER_STRATUM, SAMPLED_PSU_COUNT, ROWS_PER_PSU = 4, 25, 6, 20


@cache
def generate_multistage_frame():
    """Sample half the rows of 6 of the 25 PSUs per stratum. Only x and g are always known."""
    rng = np.random.default_rng(0)
    frame = generate_population(rng, STRATUM_COUNT * PSUS_PER_STRATUM * ROWS_PER_PSU)
    psu = np.arange(len(frame)) // ROWS_PER_PSU
    frame["y"] += rng.normal(scale=0.3, size=STRATUM_COUNT * PSUS_PER_STRATUM)[psu]
    frame = draw_samples(rng, frame).assign(
        id=frame.index, psu=psu, stratum=psu // PSUS_PER_STRATUM, z=rng.gamma(4, size=len(frame))
    )
    sampled_psus = [
        stratum * PSUS_PER_STRATUM + rng.choice(PSUS_PER_STRATUM, SAMPLED_PSU_COUNT, replace=False)
        for stratum in range(STRATUM_COUNT)
    ]
    random_rank = pd.Series(rng.random(len(frame))).groupby(psu).rank()
    frame["in_prob"] = np.isin(psu, sampled_psus) & (random_rank <= ROWS_PER_PSU / 2)
    frame["p"] = SAMPLED_PSU_COUNT / PSUS_PER_STRATUM / 2
    survey_columns = ["y", "b", "s", "z"]
    frame[survey_columns] = frame[survey_columns].where(frame["in_prob"] | frame["in_nonprob"])
    return frame.assign(psus=PSUS_PER_STRATUM, rows=ROWS_PER_PSU)


def get_sampled_psus():
    """Return the identifiers of the sampled PSUs."""
    return generate_multistage_frame().query("in_prob")["psu"].unique().tolist()


@cache
def build_multistage_design(kind="clusters"):
    """Build the design of `kind`: "strata", "clusters", "stages" or "jackknife"."""
    frame = generate_multistage_frame()
    if kind == "strata":
        return build_linked_design(frame, strata="stratum")
    if kind == "clusters":
        return build_linked_design(frame, strata="stratum", ids="psu")
    if kind == "stages":
        return build_linked_design(frame, strata="stratum", ids="~ psu + id", fpc="~ psus + rows")
    assert kind == "jackknife"
    replicates = {
        f"r{psu}": np.where(
            frame["stratum"] == psu // PSUS_PER_STRATUM,
            SAMPLED_PSU_COUNT / (SAMPLED_PSU_COUNT - 1),
            1,
        )
        * (frame["psu"] != psu)
        / frame["p"]
        for psu in get_sampled_psus()
    }
    return build_linked_design(
        frame.assign(**replicates),
        repweights="~ " + " + ".join(replicates),
        rep_type="JKn",
        rscales=(SAMPLED_PSU_COUNT - 1) / SAMPLED_PSU_COUNT,
    )


def assert_estimates_close(actual, expected, rtol=1e-7):
    """Assert that `actual` and `expected` have equal estimates and standard errors."""
    assert_close(actual.params, expected.params, rtol=rtol)
    assert_close(actual.bse, expected.bse, rtol=rtol)
