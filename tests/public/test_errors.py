"""The package's exception classes."""

import pickle

import pytest

import dfsurvey as dfs


@pytest.mark.parametrize("error_class", [dfs.DFSurveyError, dfs.ConvergenceError])
def test_error_after_pickling_keeps_code_and_message(error_class):
    restored = pickle.loads(pickle.dumps(error_class("No rows.", code="empty_data")))
    assert type(restored) is error_class
    assert restored.code == "empty_data"
    assert str(restored) == "No rows."
