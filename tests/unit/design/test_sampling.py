"""Sampling-design arguments give the same design however they are typed, or a clear error."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from r_reference import build_sampling_design

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.sampling import build_sampling

N = 8
PROB = np.full(N, 0.1)
SCORES = np.random.default_rng(0).normal(1, size=(N, 2))
STRATA = [1, 1, 1, 1, 2, 2, 2, 2]
PSUS = [1, 1, 2, 2, 3, 3, 4, 4]
LONELY = ["a"] * 7 + ["north"]
FACTORS = np.repeat(1 - np.eye(4), 2, axis=0) * 4 / 3
JACKKNIFE = {f"rep{r}": FACTORS[:, r] / PROB for r in range(4)}


def build_design(prob=PROB, **arguments):
    """Build a design from columns: a list or Series is named after its argument."""
    for name in arguments.keys() & {"strata", "ids", "fpc", "repweights"}:
        value = arguments[name]
        arguments[name] = pd.DataFrame(value if isinstance(value, dict) else {name[0]: value})
    return build_sampling(N, prob=prob, **arguments)[0]


def assert_same(first, second):
    assert_close(first.compute_covariance(SCORES), second.compute_covariance(SCORES))
    assert first.compute_degf() == second.compute_degf()


@pytest.mark.parametrize(
    "retype",
    [
        lambda s: s.astype("int8"),
        lambda s: s.astype("Int64"),
        lambda s: s / -2,
        lambda s: s * 10**17,
        lambda s: s.astype(object),
        lambda s: s.astype(str).astype(object),
        lambda s: s.astype("string"),
        lambda s: s.astype(pd.CategoricalDtype([9, 4, 3, 2, 1])),
        lambda s: s.astype(str).astype("category"),
        lambda s: pd.to_datetime(s, unit="D"),
        lambda s: pd.Series([str(v) if i % 2 else float(v) for i, v in enumerate(s)]),
        lambda s: s.set_axis([5] * N),
    ],
)
def test_label_types_do_not_matter(retype):
    retyped = build_design(strata=retype(pd.Series(STRATA)), ids=retype(pd.Series(PSUS)))
    assert_same(retyped, build_design(strata=STRATA, ids=PSUS))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (
            {"strata": STRATA, "ids": [1, 1, 2, 2] * 2, "nest": True},
            {"strata": STRATA, "ids": PSUS},
        ),
        ({"strata": {"a": STRATA, "b": [1, 1, 2, 2] * 2}}, {"strata": PSUS}),
        ({"ids": list(range(N, 0, -1))}, {}),
        ({"strata": ["only"] * N}, {}),
        ({"ids": {"psu": PSUS, "unit": range(N)}}, {"ids": PSUS}),
        ({"fpc": [0.25] * N}, {"fpc": [32] * N}),
        ({"fpc": pd.Series(["32"] * N, dtype=object)}, {"fpc": [32] * N}),
        ({"fpc": [np.inf] * N}, {}),
        ({"fpc": [0] * N}, {}),
        ({"repweights": JACKKNIFE, "rep_type": "jk1"}, {"ids": PSUS}),
        ({"repweights": JACKKNIFE, "scale": 0.75}, {"ids": PSUS}),
    ],
)
def test_build_sampling_equivalent_arguments_are_equal(one, other):
    assert_same(build_design(**one), build_design(**other))


@pytest.mark.parametrize(
    "arguments", [{"fpc": [N] * N}, {"fpc": [1] * N}, {"pps": "poisson", "prob": np.ones(N)}]
)
def test_build_sampling_census_has_zero_variance(arguments):
    census = build_design(**arguments)
    assert census.find_census_domains(census.all_rows)
    assert not census.compute_covariance(SCORES).any()


def test_build_sampling_certainty_psu_is_not_lonely():
    sampling = build_design(strata=LONELY, fpc=[70] * 7 + [1])
    assert_close(sampling.compute_covariance(SCORES), 0.9 * 7 * np.cov(SCORES[:7].T))


def test_build_sampling_input_repweights_are_unchanged():
    table = pd.DataFrame(JACKKNIFE)
    build_sampling(N, prob=PROB, repweights=table, rep_type="JK1")
    pd.testing.assert_frame_equal(table, pd.DataFrame(JACKKNIFE))


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("unequal", "unstratified sample, with replacement"),
        ("poisson", "Poisson sample"),
        ("apistrat", "stratified sample (3 strata), without replacement"),
        ("apiclus2", "2-stage cluster sample (40 PSUs), without replacement"),
        ("paired", "stratified cluster sample (10 strata, 20 PSUs), with replacement"),
        ("Fay", "sample with 12 replicate weights (Fay, MSE)"),
    ],
)
def test_build_sampling_description_matches_design(name, description):
    sampling, _ = build_sampling_design(name)
    assert sampling.description == description
    assert sampling.poisson == ("Poisson" in description)
    assert sampling.with_replacement == (name in ("unequal", "paired", "Fay"))


TWO_STAGES = {
    "ids": {"psu": [1, 1, 2, 2, 3, 3, 3, 4], "unit": range(N)},
    "fpc": {"psus": [9] * N, "units": [5] * N},
}
JK1 = {"repweights": JACKKNIFE, "rep_type": "JK1"}


@pytest.mark.parametrize(
    ("arguments", "code", "mentions"),
    [
        (
            {"strata": [1, 1, None, None, 2, 2, 2, 2]},
            ErrorCode.MISSING_VALUES,
            ["strata", "'s'", "2 rows"],
        ),
        ({"strata": [*"aaaabbb", " "]}, ErrorCode.MISSING_VALUES, ["strata", "'s'", "1 row"]),
        ({"strata": [None] * N}, ErrorCode.MISSING_VALUES, ["strata", "'s'", "8 rows"]),
        ({"strata": pd.Categorical([*"aaaabbb", None])}, ErrorCode.MISSING_VALUES, ["1 row"]),
        ({"ids": pd.array([*PSUS[:7], None], dtype="Int64")}, ErrorCode.MISSING_VALUES, ["'i'"]),
        ({"ids": [*PSUS[:6], "4", None]}, ErrorCode.MISSING_VALUES, ["'i'", "1 row"]),
        (TWO_STAGES | {"strata": dict.fromkeys("abc", STRATA)}, ErrorCode.LENGTH_MISMATCH, ["'c'"]),
        (
            {"strata": STRATA, "ids": [1, 1, 2, 2] * 2},
            ErrorCode.INVALID_NESTING,
            ["strata", "'i'", "nest=True"],
        ),
        ({"ids": [7] * N}, ErrorCode.LONELY_PSU, []),
        ({"ids": [7] * N, "lonely_psu": "adjust"}, ErrorCode.LONELY_PSU, []),
        ({"strata": LONELY}, ErrorCode.LONELY_PSU, ["'north'", "strata", "lonely_psu"]),
        ({"strata": range(N)}, ErrorCode.LONELY_PSU, ["strata"]),
        (TWO_STAGES, ErrorCode.LONELY_PSU, ["'remove'"]),
        (
            TWO_STAGES | {"lonely_psu": "average"},
            ErrorCode.LONELY_PSU,
            ["strata", "lonely_psu", "'adjust'", "'average'"],
        ),
        ({"strata": PSUS, "ids": PSUS, "lonely_psu": "remove"}, ErrorCode.LONELY_PSU, []),
        ({"strata": PSUS, "ids": PSUS, "lonely_psu": "certainty"}, ErrorCode.LONELY_PSU, []),
        ({"lonely_psu": "ajust"}, ErrorCode.INVALID_VALUE, ["'adjust'"]),
        ({"fpc": [80] * 7 + [None]}, ErrorCode.MISSING_VALUES, ["fpc", "'f'", "1 row"]),
        ({"fpc": ["1,200"] * N}, ErrorCode.WRONG_COLUMN_TYPE, ["'1,200'", "8 rows"]),
        ({"fpc": [-1] * N}, ErrorCode.INVALID_FPC, ["'f'"]),
        ({"strata": STRATA, "fpc": [40] * 4 + [0.1] * 4}, ErrorCode.INVALID_FPC, ["4 rows"]),
        ({"strata": STRATA, "fpc": [40] * 7 + [41]}, ErrorCode.INVALID_FPC, ["'f'"]),
        ({"strata": STRATA, "fpc": [40] * 4 + [3] * 4}, ErrorCode.INVALID_FPC, ["'f'"]),
        ({"fpc": TWO_STAGES["fpc"]}, ErrorCode.LENGTH_MISMATCH, ["fpc"]),
        ({"prob": None, "ids": TWO_STAGES["ids"], "fpc": [9] * N}, ErrorCode.INVALID_FPC, []),
        ({"prob": None, "fpc": [np.inf] * N}, ErrorCode.INVALID_FPC, ["'f'"]),
        ({"pps": "brewer"}, ErrorCode.INVALID_VALUE, ["'poisson'"]),
        ({"pps": "poisson", "fpc": [80] * N}, ErrorCode.CONFLICTING_ARGUMENTS, ["fpc"]),
        ({"pps": "poisson", "prob": PROB * 20}, ErrorCode.WEIGHT_SCALE, ["'poisson'"]),
        (
            {"pps": "poisson", "ids": PSUS, "prob": np.linspace(0.1, 0.2, N)},
            ErrorCode.UNSUPPORTED_DESIGN,
            ["'poisson'"],
        ),
        ({"pps": "poisson", "ids": TWO_STAGES["ids"]}, ErrorCode.UNSUPPORTED_DESIGN, ["'poisson'"]),
        ({"rep_type": "BRR"}, ErrorCode.MISSING_ARGUMENT, ["repweights"]),
        ({"repweights": JACKKNIFE}, ErrorCode.MISSING_ARGUMENT, ["rep_type"]),
        (JK1 | {"rep_type": "bootstrp"}, ErrorCode.INVALID_VALUE, ["'bootstrap'"]),
        (JK1 | {"strata": STRATA}, ErrorCode.CONFLICTING_ARGUMENTS, ["strata"]),
        (JK1 | {"repweights": [10] * N}, ErrorCode.INVALID_REPLICATES, ["'r'"]),
        (
            JK1 | {"repweights": JACKKNIFE | {"rep1": [np.nan] * N}},
            ErrorCode.MISSING_VALUES,
            ["'rep1'", "8 rows"],
        ),
        (
            JK1 | {"repweights": JACKKNIFE | {"rep1": [np.inf] * N}},
            ErrorCode.WRONG_COLUMN_TYPE,
            ["'rep1'"],
        ),
        (
            JK1 | {"repweights": JACKKNIFE | {"rep1": [0] * N}},
            ErrorCode.INVALID_REPLICATES,
            ["'rep1'"],
        ),
        (
            JK1 | {"repweights": {"a": 1 / PROB, "b": 1 / PROB}},
            ErrorCode.INVALID_REPLICATES,
            ["'a'"],
        ),
        (JK1 | {"rep_type": "Fay"}, ErrorCode.INVALID_VALUE, ["rho"]),
        (JK1 | {"rep_type": "Fay", "rho": 1}, ErrorCode.INVALID_VALUE, ["rho"]),
        (JK1 | {"rep_type": "JKn"}, ErrorCode.MISSING_ARGUMENT, ["rscales"]),
        (JK1 | {"rscales": [1, 1, 1]}, ErrorCode.INVALID_VALUE, []),
        (JK1 | {"rscales": 0}, ErrorCode.INVALID_VALUE, []),
        (JK1 | {"scale": 0}, ErrorCode.INVALID_VALUE, []),
    ],
)
def test_design_invalid_arguments_raises(arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        build_design(**arguments)


def test_build_sampling_one_row_raises():
    with raises_error(ErrorCode.INSUFFICIENT_DATA, mentions=["1 row"]):
        build_sampling(1, prob=np.array([0.1]), pps="poisson")


@pytest.mark.parametrize(
    ("arguments", "code", "mentions"),
    [
        ({"combined_weights": False}, ErrorCode.INVALID_REPLICATES, ["combined_weights=True"]),
        (
            {"repweights": dict(enumerate(FACTORS.T))},
            ErrorCode.INVALID_REPLICATES,
            ["combined_weights=False"],
        ),
    ],
)
def test_build_sampling_wrong_combined_weights_raises(arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        build_design(**(JK1 | arguments))


@pytest.mark.parametrize(
    ("arguments", "mention"),
    [
        ({"rep_type": "BRR", "scale": 2}, "rep_type='other'"),
        ({"rep_type": "ACS", "rscales": [1, 2, 1, 2]}, "rscales"),
        ({"rep_type": "BRR", "rho": 0.5}, "rep_type='Fay'"),
        ({"rep_type": "other"}, "rscales"),
    ],
)
def test_build_sampling_ignored_scale_arguments_warns(arguments, mention):
    with warns_finding(FindingCode.REPLICATE_SCALE) as records:
        build_design(**(JK1 | arguments))
    assert mention in str(records[0].message)
