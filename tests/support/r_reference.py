"""Load the output of tests/reference/make_reference.R, and rebuild its designs in Python."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close

import dfsurvey as dfs
from dfsurvey import datasets
from dfsurvey.design.sampling import build_sampling

REFERENCE_DIRECTORY = Path(__file__).parents[1] / "reference"
REFERENCE = json.loads((REFERENCE_DIRECTORY / "reference.json").read_text())
COLUMN_ARGUMENTS = ("strata", "ids", "fpc", "repweights")


def parametrize_cases(*functions):
    """Parametrise a test over R's cases for `functions`."""
    selected_cases = [case for case in REFERENCE["cases"] if case["verb"] in functions]
    assert {case["verb"] for case in selected_cases} == set(functions)
    return pytest.mark.parametrize("case", selected_cases, ids=format_case_id)


def format_case_id(case):
    """Return the pytest identifier of `case`."""
    parts = [case["design"], case["verb"], *case.get("arguments", {}).values(), case.get("domain")]
    return "|".join(str(part) for part in parts if part is not None)


def assert_matches(case, **actual_values):
    """Compare with R's values of the same names, to a relative 1e-6."""
    for name, values in actual_values.items():
        actual = np.ravel(np.asarray(values, dtype=float))
        expected = np.array(case["expected"][name], dtype=float)
        assert actual.shape == expected.shape, name
        if name == "covariance":
            # On the scale of correlations, since a covariance can be 0 up to rounding. So can a
            # variance: the share of a stratum is known by design.
            estimate = np.abs(case["expected"]["estimate"])
            se = np.maximum(np.sqrt(expected[:: len(estimate) + 1]), 1e-9 * estimate)
            scale = np.outer(se, se).ravel()
            assert_close(actual / scale, expected / scale, rtol=0, atol=1e-6)
        elif name == "pvalue":
            # Far in the tail, a p-value magnifies the last digits of its statistic.
            assert_close(actual, expected, rtol=1e-6, atol=1e-12, err_msg=name)
        else:
            assert_close(actual, expected, rtol=1e-6, err_msg=name)


@cache
def _load_frame(table):
    """Return R's sample `table` together with an arbitrary non-probability sample."""
    sample = pd.read_csv(REFERENCE_DIRECTORY / f"{table}.csv").assign(in_prob=True)
    if table.startswith("api"):
        frame = datasets.api().merge(sample, on="snum", how="left").sort_values("snum")
        complete = frame[["enroll", "acs.k3"]].notna().all(axis=1)
        return frame.assign(
            in_prob=frame["in_prob"].notna(), in_nonprob=complete & (frame["snum"] % 7 == 0)
        )
    nonprob_rows = sample.loc[:, "x":"patchy"].dropna().iloc[::2]
    nonprob_rows = nonprob_rows.assign(y=nonprob_rows["y"] + 1, in_prob=False, in_nonprob=True)
    # Domains need these on every sampled row.
    nonprob_rows = nonprob_rows.join(sample.filter(["stratum", "cluster"]))
    return pd.concat([sample.assign(in_nonprob=sample.index % 4 == 0), nonprob_rows])


@cache
def _load_frame_and_arguments(name):
    """Return the frame and the design arguments of the reference design `name`."""
    arguments = dict(REFERENCE["designs"][name])
    frame = _load_frame(arguments.pop("table")).reset_index(drop=True)
    for argument in arguments.keys() & COLUMN_ARGUMENTS:
        arguments[argument] = np.atleast_1d(arguments[argument]).tolist()
    if "repweights" in arguments:
        factors = pd.read_csv(REFERENCE_DIRECTORY / "factors.csv", index_col="psu")
        columns = factors.filter(regex=f"^{arguments['repweights'][0]}_")
        columns = columns.reindex(frame["psu"]).set_axis(frame.index)
        if arguments.get("combined_weights", True):
            columns = columns.mul(frame["w"], axis=0)
        frame, arguments["repweights"] = frame.join(columns), list(columns)
    return frame, arguments


@cache
def get_sample_rows(name):
    """Return the probability sample of the design `name`, in R's row order."""
    frame, _ = _load_frame_and_arguments(name)
    return frame[frame["in_prob"]].reset_index(drop=True)


def build_sampling_design(name, rows=None):
    """Return the SamplingDesign and probabilities of design `name`, on `rows` if given."""
    rows = get_sample_rows(name) if rows is None else rows
    arguments = dict(_load_frame_and_arguments(name)[1])
    prob = None
    if "probs" in arguments:
        prob = rows[arguments.pop("probs")].to_numpy()
    if "weights" in arguments:
        prob = 1 / rows[arguments.pop("weights")].to_numpy()
    for argument in arguments.keys() & COLUMN_ARGUMENTS:
        arguments[argument] = rows[arguments[argument]]
    return build_sampling(len(rows), prob=prob, **arguments)


@cache
def build_reference_design(name):
    """Build the design `name` through the public interface."""
    frame, arguments = _load_frame_and_arguments(name)
    formulas = {
        key: "~ " + " + ".join(arguments[key]) for key in arguments.keys() & COLUMN_ARGUMENTS
    }
    return dfs.DualFrameDesign(
        frame, in_prob="in_prob", in_nonprob="in_nonprob", **(arguments | formulas)
    )
