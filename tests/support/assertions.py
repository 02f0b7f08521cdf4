"""Assertions that fail on unexpected NaN, and that identify errors and warnings by their code."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest

from dfsurvey import DFSurveyError, DFSurveyWarning


def _is_literal(value):
    """Return whether `value` is a Python float or a nested list or tuple of Python floats."""
    if isinstance(value, list | tuple):
        return all(_is_literal(item) for item in value)
    return type(value) is float


def assert_close(actual, expected, rtol=1e-7, atol=0, *, expect_nan=False, err_msg=""):
    """Assert that `actual` equals `expected` within `rtol` and `atol`, and that neither has NaN.

    With `expect_nan=True`, NaN is allowed at equal indices. All values may be NaN only if
    `expected` is a literal such as `np.nan` or `[np.nan, np.nan]`, and not a computed array.
    """
    __tracebackhide__ = True
    # NaN is the only value that differs from itself; np.isnan rejects object arrays.
    actual_nan, expected_nan = (
        np.asarray(value) != np.asarray(value) for value in (actual, expected)
    )
    if not expect_nan:
        for name, is_nan in (("actual", actual_nan), ("expected", expected_nan)):
            if np.any(is_nan):
                raise AssertionError(
                    f"`{name}` has {np.sum(is_nan)} NaN values of {np.size(is_nan)}; "
                    f"pass expect_nan=True if that is intended. {err_msg}"
                )
    elif np.size(expected_nan) and np.all(expected_nan) and not _is_literal(expected):
        raise AssertionError(
            f"Every value of `expected` is NaN; pass expected=np.nan if that is intended. {err_msg}"
        )
    np.testing.assert_allclose(
        actual, expected, rtol=rtol, atol=atol, equal_nan=expect_nan, err_msg=err_msg
    )


@contextmanager
def raises_error(code, *, mentions=(), error_class=DFSurveyError):
    """Assert that the block raises `error_class` with `code`, and yield the `ExceptionInfo`.

    `mentions` holds the names or values supplied by the caller that the message must contain.
    A single string counts as one name.
    """
    __tracebackhide__ = True
    with pytest.raises(error_class) as exception_info:
        yield exception_info
    message = str(exception_info.value)
    actual_code = getattr(exception_info.value, "code", None)
    if actual_code != code:
        raise AssertionError(f"Expected error code {code!r}; got {actual_code!r}: {message}")
    for value in [mentions] if isinstance(mentions, str) else mentions:
        if str(value) not in message:
            raise AssertionError(f"The error message does not contain {value!r}: {message}")


@contextmanager
def warns_finding(code):
    """Assert that the block issues a `DFSurveyWarning` with `code`, and yield the warning list.

    As in `pytest.warns`, other warnings are issued again on exit. Nest the context manager to
    expect several codes.
    """
    __tracebackhide__ = True
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        yield records
    codes = [
        getattr(record.message, "code", None)
        if issubclass(record.category, DFSurveyWarning)
        else None
        for record in records
    ]
    if code not in codes:
        raise AssertionError(f"Expected a DFSurveyWarning with code {code!r}; got codes {codes}.")
    for record, actual_code in zip(records, codes, strict=True):
        if actual_code != code:
            warnings.warn_explicit(record.message, record.category, record.filename, record.lineno)
