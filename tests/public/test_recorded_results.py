"""The results of the grid in `tests/support/result_grid.py` equal the recorded ones.

The relative tolerance is 1e-6, which allows for other BLAS libraries. Set
DFSURVEY_STRICT_RECORD=1 for 1e-9. Select a design or a function with `-k`.
"""

import os

import numpy as np
import pytest
from result_grid import GROUPS, METHODS, evaluate_group, load_results

RELATIVE_TOLERANCE = 1e-9 if os.environ.get("DFSURVEY_STRICT_RECORD") == "1" else 1e-6
# The absolute tolerance is the relative one times this fraction of a field's largest magnitude.
MAGNITUDE_FRACTION = 1e-2


@pytest.fixture(scope="module")
def recorded_results():
    return load_results()


def assert_field_matches(name, actual, expected, context):
    """Compare text exactly and numbers to the tolerance. NaN matches only NaN."""
    if not expected or isinstance(expected[0], str):
        assert actual == expected, context
        return
    assert len(actual) == len(expected), context
    magnitude = np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
    if "pvalue" in name.replace("_", ""):
        # A tail probability amplifies the rounding error of its statistic.
        magnitude = 1
    np.testing.assert_allclose(
        actual,
        expected,
        rtol=RELATIVE_TOLERANCE,
        atol=RELATIVE_TOLERANCE * MAGNITUDE_FRACTION * magnitude,
        equal_nan=True,
        err_msg=context,
    )


@pytest.mark.parametrize("group", GROUPS)
def test_grid_each_group_matches_recorded_results(group, recorded_results):
    for case, actual in evaluate_group(group).items():
        expected = recorded_results[group][case]
        assert actual.get("error") == expected.get("error"), case
        assert actual.keys() == expected.keys(), case
        for name in expected:
            assert_field_matches(name, actual[name], expected[name], f"{group}, {case}: {name}")


def test_record_case_names_match_the_grid(recorded_results):
    actual = {group: set(cases) for group, cases in recorded_results.items()}
    assert actual == {group: set(cases) for group, cases in GROUPS.items()}


def test_record_most_cases_have_finite_standard_errors(recorded_results):
    cases = [fields for group in recorded_results.values() for fields in group.values()]
    estimates = [fields for fields in cases if "bse" in fields]
    finite = [fields for fields in estimates if np.isfinite(fields["bse"]).all()]
    assert sum("error" in fields for fields in cases) < 0.12 * len(cases)
    assert len(estimates) > 0.6 * len(cases)
    assert len(finite) > 0.97 * len(estimates)
    assert {fields["method"][0] for fields in finite if "method" in fields} >= set(METHODS)


@pytest.mark.parametrize(
    ("actual", "expected"), [([np.nan], [1.0]), ([1.0], [np.nan]), ([1.00001], [1.0]), ([], [1.0])]
)
def test_assert_field_matches_different_values_fails(actual, expected):
    with pytest.raises(AssertionError):
        assert_field_matches("bse", actual, expected, "")
