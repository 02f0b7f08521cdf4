"""A design made from one table: what it reads, what it refuses, and its subsets and updates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from design_frames import (
    build_small_design,
    compute_expected_total,
    compute_frame_sums,
    compute_union_total,
    generate_small_population,
)

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.population import SizeOnlyPopulation
from dfsurvey.errors import DFSurveyError

DATA = generate_small_population()
SAMPLED = DATA[DATA.a | DATA.b]
TOTAL = pytest.approx(compute_expected_total(DATA), rel=1e-12)


def test_summary_reports_sample_sizes():
    built_design = build_small_design(DATA, augment="~ x")
    both = (DATA.a & DATA.b).sum()
    assert (built_design.n_prob, built_design.n_nonprob, built_design.n_overlap) == (
        DATA.a.sum(),
        DATA.b.sum(),
        both,
    )
    assert built_design.population_size == 3000
    assert f"{(~DATA.a & ~DATA.b).sum():,}" in built_design.summary()
    assert "~ x" in repr(built_design)


@pytest.mark.parametrize(
    "recode",
    [
        lambda s: s.astype("int8"),
        lambda s: s.astype(float),
        lambda s: s.astype("boolean"),
        lambda s: s.astype("Int64"),
        lambda s: s.astype(object),
        lambda s: s.map({True: " YES", False: "no "}),
        lambda s: s.map({True: "TRUE", False: "n"}).astype("category"),
    ],
)
def test_indicator_alternative_spellings_are_equivalent(recode):
    assert (
        compute_union_total(build_small_design(DATA.assign(a=recode(DATA.a), b=recode(DATA.b))))
        == TOTAL
    )


@pytest.mark.parametrize(
    ("changes", "arguments", "code", "mentions"),
    [
        ({"a": DATA.a + 1}, {}, ErrorCode.INVALID_VALUE, ["2,618 rows"]),
        ({"b": DATA.b.where(DATA.id > 2)}, {}, ErrorCode.INVALID_VALUE, ["3 rows"]),
        ({"a": False}, {}, ErrorCode.EMPTY_DATA, ["in_prob"]),
        ({"p": np.nan}, {}, ErrorCode.INVALID_WEIGHTS, ["probs"]),
        ({"p": 0}, {}, ErrorCode.INVALID_WEIGHTS, ["probs"]),
        ({"p": DATA.p * 100}, {}, ErrorCode.INVALID_WEIGHTS, ["probs"]),
        (
            {"p": DATA.p.where(DATA.a)},
            {"frame_probs": True},
            ErrorCode.INVALID_WEIGHTS,
            ["602 sampled rows"],
        ),
        ({}, {"probs": None}, ErrorCode.MISSING_ARGUMENT, ["probs"]),
        ({}, {"weights": "p"}, ErrorCode.CONFLICTING_ARGUMENTS, ["probs"]),
        ({}, {"strata": "regoin"}, ErrorCode.UNKNOWN_COLUMN, ["'region'"]),
        ({}, {"augment": "~ regoin"}, ErrorCode.UNKNOWN_COLUMN, ["'~ regoin'"]),
        ({}, {"probs": np.ones(5)}, ErrorCode.LENGTH_MISMATCH, ["probs"]),
        ({}, {"probs": DATA.p.set_axis(DATA.id + 7)}, ErrorCode.AMBIGUOUS_VALUE, ["probs"]),
        ({}, {"population_size": 100}, ErrorCode.POPULATION_MISMATCH, ["3,000"]),
    ],
)
def test_design_invalid_input_raises(changes, arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        build_small_design(DATA.assign(**changes), **arguments)


def test_column_argument_forms_are_equivalent():
    shuffled = DATA.sample(frac=1, random_state=0)
    for probs in ("~p", DATA.p.to_numpy(), DATA.p.tolist(), shuffled.p):
        assert compute_union_total(build_small_design(DATA, probs=probs)) == TOTAL
    assert (
        compute_union_total(build_small_design(DATA, probs=None, weights=1 / DATA.p, ids="~1"))
        == TOTAL
    )
    non_replicate = DATA.rename(columns={"p": "incl. prob"})
    assert compute_union_total(build_small_design(non_replicate, probs="~ `incl. prob`")) == TOTAL


def test_design_index_order_and_unused_columns_are_ignored():
    junk = DATA.assign(
        p=DATA.p.astype(object).where(DATA.a, "n/a"),
        y=DATA.y.astype(object).where(DATA.a | DATA.b, "?"),
    )
    twice = pd.concat([DATA, DATA.x], axis=1)
    for data in (
        junk,
        twice,
        DATA.set_index(["region", "x"]).iloc[::-1],
        DATA.set_axis([0] * 3000),
    ):
        assert compute_union_total(build_small_design(data)) == TOTAL
    with pytest.raises(DFSurveyError, match="'x'"):
        build_small_design(twice, augment="~ x")


def test_design_and_table_are_independent():
    data = DATA.copy()
    built_design = build_small_design(data)
    built_design.update(y=0, z=lambda table: table.pop("x"))
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[:, "y"] = 0.0
    assert compute_union_total(built_design) == TOTAL
    with pytest.raises(AttributeError):
        built_design.n_prob = 1
    built_design._survey.cache["fit"] = lambda: None
    copy = pickle.loads(pickle.dumps(built_design.subset("x > 0")))
    assert compute_union_total(copy) == TOTAL
    assert not copy._survey.cache


@pytest.mark.parametrize("weights", [(1 / DATA.p) / (1 / DATA.p)[DATA.a].mean(), 1.0])
def test_scaled_weights_are_not_probabilities(weights):
    assert build_small_design(DATA, probs=None, weights=weights)._survey.sample.has_relative_weights


def test_sampled_rows_are_not_a_frame():
    built_design = build_small_design(SAMPLED)
    assert built_design.population_size is None
    assert "no augmentation" in built_design.summary()
    with raises_error(ErrorCode.NOT_A_FRAME_VARIABLE, mentions=["'x'"]):
        built_design._survey.check_frame_variables(["x"])
    assert isinstance(
        build_small_design(SAMPLED, population_size=3000)._survey.population, SizeOnlyPopulation
    )
    with warns_finding(FindingCode.NOT_THE_FRAME):
        stray = build_small_design(pd.concat([SAMPLED, DATA.drop(SAMPLED.index).head()]))
    assert stray._survey.population.is_unknown


def test_census_is_a_frame():
    assert build_small_design(DATA.assign(b=True)).population_size == 3000
    with warns_finding(FindingCode.OVERLAP_SIZE):
        assert build_small_design(DATA[DATA.a].assign(b=True)).population_size is None


def test_design_frame_size_mismatch_warns():
    with warns_finding(FindingCode.WEIGHT_SUM):
        build_small_design(DATA.assign(p=DATA.p / 10))
    assert build_small_design(DATA, population_size=3000)._survey.population.has_frame


def test_design_totals_are_parsed_and_validated():
    counts = DATA.region.value_counts()
    built_design = build_small_design(
        SAMPLED, totals={"x": 1.5, "region": counts.rename(str.upper)}
    )
    assert built_design.population_size == 3000
    assert built_design._survey.count_frame_levels("region").to_dict() == counts.to_dict()
    for arguments, code, mentions in [
        ({"totals": {"region": counts.iloc[:2]}}, ErrorCode.INVALID_TOTALS, ["totals"]),
        ({"totals": {"region": 3000}}, ErrorCode.INVALID_TOTALS, ["'region'"]),
        (
            {"totals": {"region": counts}, "population_size": 4000},
            ErrorCode.INVALID_TOTALS,
            ["population_size"],
        ),
    ]:
        with raises_error(code, mentions=mentions):
            build_small_design(SAMPLED, **arguments)


COIN = np.random.default_rng(2).random(3000)
SEEN = DATA.a | DATA.b


@pytest.mark.parametrize(
    "z",
    [
        DATA.y,
        DATA.y.fillna(-99),
        DATA.y.fillna(DATA.y.mean()),
        (DATA.y > 0).astype(int),
        DATA.region.where(SEEN, "unknown"),
        DATA.x.where(SEEN | (COIN < 0.7)),
        DATA.x.where(SEEN | (COIN < 0.7), -99),
        DATA.x.where(DATA.b | (COIN < 0.7)),
        DATA.x.where(~DATA.b),
        DATA.x.where(~DATA.a),
        DATA.x.where(DATA.b, 0),
    ],
)
def test_augment_survey_variable_raises(z):
    with raises_error(ErrorCode.NOT_A_FRAME_VARIABLE, mentions=["'z'"]):
        build_small_design(DATA.assign(z=z), augment="~ z")


def test_valid_frame_variables_are_accepted():
    for seed in range(40):
        data = generate_small_population(seed=seed)
        coin = np.random.default_rng([seed, 1]).random(3000)
        take_all = coin < 0.005
        data = data.assign(
            at_random=data.x.where(coin > 0.1),
            by_x=data.x.where(coin > np.where(data.x > 0, 0.3, 0.1)),
            by_p=data.x.where(data.p > 0.06),
            rare=data.id < 2,
            large=take_all,
            unreached=data.region.where(data.a | data.b | take_all | (coin < 0.5), "far"),
            p=data.p.mask(take_all, 1),
            a=data.a | take_all,
        )
        names = ["at_random", "by_x", "by_p", "rare", "large", "unreached"]
        with warns_finding(FindingCode.FRAME_GAPS):
            assert build_small_design(data)._survey.check_frame_variables(names) == set(names[:3])


def test_dot_excludes_design_columns_and_identifiers():
    survey = build_small_design(DATA.assign(name=DATA.id.astype(str)))._survey
    assert survey.list_usable_columns(False) == ("x", "region", "y")
    assert survey.list_usable_columns(True) == ("x", "region")


@pytest.mark.parametrize(
    "mask", [DATA.x > 0.3, DATA.x.between(-1, 1), DATA.region != "east", DATA.region == "west"]
)
def test_mask_on_a_frame_variable_becomes_a_condition(mask):
    domain = build_small_design(DATA, augment="~ x + region").subset(mask)._survey.domain
    assert np.array_equal(domain.conditions[0](DATA), mask)
    assert np.array_equal(domain.mask, mask[SEEN])


def test_subset_nested_conditions_intersect():
    built_design = build_small_design(DATA, augment="~ x")
    assert built_design.subset(DATA.y > 0)._survey.domain.conditions is None
    nested = built_design.subset("x > 0").subset("y > 0")._survey
    assert np.array_equal(nested.domain.mask, (SAMPLED.x > 0) & (SAMPLED.y > 0))
    assert nested.cache is built_design._survey.cache
    gaps = built_design.update(z=DATA.y.mask(DATA.index.isin(SAMPLED.index[:4])))
    with warns_finding(FindingCode.UNDECIDED_ROWS):
        assert not gaps.subset("z < 99")._survey.domain.mask[:4].any()


def test_update_adds_and_replaces_columns():
    built_design = build_small_design(DATA.assign(y=DATA.y.fillna(-99))).update(
        x="2 * x", z="log(y + 50)", w=lambda data: data.x + 1
    )
    rows = built_design._survey.get_columns(["z", "w"])
    assert_close(rows, np.c_[np.log(SAMPLED.y + 50), 2 * SAMPLED.x + 1])
    assert built_design._survey.sum_over_frame(["x", "region"], compute_frame_sums)[
        1
    ] == pytest.approx(2 * DATA.x.sum())
    with raises_error(ErrorCode.INVALID_VALUE, mentions=["'p'"]):
        built_design.update(p=0.5)


def test_plot_counts_every_unit():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = build_small_design(DATA).plot(figure.subplots())
    assert sum(bar.get_height() for bar in ax.patches) == DATA.a.sum()
    assert sum(bar.get_width() for bar in ax.child_axes[0].patches) == len(SAMPLED)


def test_frame_variable_missing_at_low_probability_is_accepted():
    rng = np.random.default_rng(0)
    for _ in range(200):
        x = rng.normal(size=10_000)
        p = np.minimum(1, 250 * np.exp(x) / np.exp(x).sum())
        a, b = rng.random(10_000) < p, rng.random(10_000) < 0.15
        data = pd.DataFrame({"a": a, "b": b, "p": p, "z": np.where(x < -1, np.nan, x)})
        with warns_finding(FindingCode.FRAME_GAPS):
            build_small_design(data, augment="~ z")
