"""Dates and durations, however they are stored."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from assertions import assert_close, raises_error
from numpy.testing import assert_array_equal

import dfsurvey as dfs
from dfsurvey.formula import evaluate_term, fit_grouping, parse_condition, parse_formula

# Across the end of February in a leap year, and the night on which New York's clocks change.
DAYS = pd.Series(pd.to_datetime(["2024-03-11", "2024-02-29", None, "2024-03-02", "2024-03-11"]))
LAGS = DAYS - pd.Timestamp("2024-02-29")
NAN = np.nan

DATE_STORAGES = {
    **{unit: lambda s, unit=unit: s.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "zoned": lambda s: s.dt.tz_localize("America/New_York"),
    "date objects": lambda s: s.dt.date,
    "datetime objects": lambda s: s.astype(object),
    "arrow date": lambda s: s.astype(pd.ArrowDtype(pa.timestamp("s"))).astype("date32[pyarrow]"),
    "arrow zoned": lambda s: s.dt.tz_localize("Asia/Tokyo").astype(
        pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo"))
    ),
    "period": lambda s: s.dt.to_period("D"),
    "categorical": lambda s: s.astype("category"),
}
DURATION_STORAGES = {
    "numpy": lambda s: s,
    "objects": lambda s: s.astype(object),
    "arrow": lambda s: s.astype(pd.ArrowDtype(pa.duration("ms"))),
}


def computed(text, table):
    return evaluate_term(parse_formula(f"~ I({text})", table).rhs[0], table)


@pytest.mark.parametrize("store", DATE_STORAGES.values(), ids=DATE_STORAGES)
def test_condition_on_dates_selects_expected_rows(store):
    table = pd.DataFrame({"day": store(DAYS)})
    for text, expected in {
        "day >= '2024-03-02'": [1, 0, NAN, 1, 1],
        "'2024/3/2' < day": [1, 0, NAN, 0, 1],
        "day == as.Date('2024-03-11')": [1, 0, NAN, 0, 1],
        "day != '2024-03-11 00:00'": [0, 1, NAN, 1, 0],
        "day %in% c('2024-02-29', NA)": [0, 1, 1, 0, 0],
        "day.between('2024-03-01', '2024-03-10')": [0, 0, NAN, 1, 0],
        "day - '2024-02-29' > '36h'": [1, 0, NAN, 1, 1],
        "day + '2 days' == '2024-03-02'": [0, 1, NAN, 0, 0],
        "as.Date(day) <= '2024-03-02'": [0, 1, NAN, 1, 0],
        "day.dt.month == 3 & year(day) == 2024": [1, 0, NAN, 1, 1],
        "is.na(day)": [0, 0, 1, 0, 0],
    }.items():
        test = parse_condition(text, table.columns)
        assert_array_equal(test(table), expected, text)
        assert_array_equal(np.concatenate([test(table[i : i + 1]) for i in range(5)]), expected)


@pytest.mark.parametrize("store", DATE_STORAGES.values(), ids=DATE_STORAGES)
def test_date_levels_are_chronological(store):
    table = pd.DataFrame({"day": store(DAYS)})
    grouping, codes = fit_grouping(parse_formula("~ day", table).rhs[0], table)
    assert_array_equal(codes, [2, 0, -1, 1, 2])
    assert_array_equal(grouping.compute_codes(table[3:]), [1, 2])
    assert computed("as.character(as.Date(day))", table)[1] == "2024-02-29"
    if table.day.dtype != "category":
        assert computed("as.character(day)", table)[1] == "2024-02-29"


def test_timestamp_categorical_labels_omit_midnight():
    table = pd.DataFrame({"y": np.arange(20.0), "day": np.resize(DAYS.dropna(), 20)})
    design = dfs.svydesign(table.astype({"day": "category"}), weights=10)
    first, last = "2024-02-29", "2024-03-11"
    assert dfs.svymean("~ day", design).params.index[0] == f"day[{first}]"
    by_day = dfs.svyby("~ y", "~ day", design)
    assert by_day.tidy().term[0] == first and "00:00" not in repr(by_day)
    assert dfs.svycontrast(by_day, {first: 1}).params.item() == by_day.params.iloc[0]
    assert dfs.svyglm("y ~ day", design).params.index[-1] == f"day[T.{last}]"
    for written in (last, f"{last} 00:00:00"):
        fit = dfs.svyglm(f"y ~ relevel(day, '{written}')", design)
        assert fit.params.index[1].endswith(f"[T.{first}]")
        chosen = dfs.svymean(f"~ is.na(factor(day, levels='{written}'))", design)
        assert_close(chosen.params, 0.5)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("storage", ["date objects", "arrow date", "s", "categorical"])
def test_date_levels_match_across_dtypes(storage, linked):
    frame = dfs.datasets.wage_survey()[:6000].reset_index()
    frame["day"] = np.resize(DAYS.dropna(), len(frame))
    survey, panel = frame[frame.in_prob], frame[frame.in_nonprob]

    def means(store, store_frame):
        tables = (
            survey,
            panel.assign(day=store(panel.day)),
            frame.assign(day=store_frame(frame.day)),
        )
        design = dfs.DualFrameDesign.from_samples(
            *tables[:2],
            tables[2][["index", "day"]],
            **({"on": "index"} if linked else {"overlap": "in_nonprob"}),
            probs="pi_p",
            augment="~ factor(day)",
        )
        return dfs.svyby("~ wage", "~ day", design).params

    other, same = DATE_STORAGES[storage], DATE_STORAGES["us"]
    assert_close([means(other, same), means(same, other)], [means(same, same)] * 2)


@pytest.mark.parametrize("store", DURATION_STORAGES.values(), ids=DURATION_STORAGES)
def test_duration_expressions_give_expected_values(store):
    table = pd.DataFrame({"lag": store(LAGS), "day": DAYS})
    for text in ["as.numeric(lag)", "lag / '1 day'", "lag.dt.days", "(day - '2024-02-29').dt.days"]:
        assert_array_equal(computed(text, table), [11, 0, NAN, 2, 11])
    assert_array_equal(parse_condition("lag > '2 days'", table)(table), [1, 0, NAN, 0, 1])
    assert_array_equal(
        parse_condition("day - lag == '2024-02-29'", table)(table), [1, 1, NAN, 1, 1]
    )
    assert_array_equal(
        fit_grouping(parse_formula("~ lag", table).rhs[0], table)[1], [2, 0, -1, 1, 2]
    )


def test_distant_dates_periods_times_and_strings_are_supported():
    table = pd.DataFrame(
        {
            "end": [dt.date(9999, 12, 31), dt.date(1582, 10, 14)],
            "month": pd.period_range("2024-01", periods=2, freq="M"),
            "hour": [dt.time(9, 30), dt.time(17)],
            "text": ["2024-03-02", "2024-10-01"],
        }
    )
    for text in [
        "end == '9999-12-31'",
        "month < '2024-02'",
        "hour < '12:00:00'",
        "as.Date(text) < '2024-04-01'",
    ]:
        assert_array_equal(parse_condition(text, table)(table), [1, 0])


@pytest.mark.parametrize(
    ("text", "code", "mentions"),
    [
        ("day > '03/02/2024'", "invalid_operands", ["'2024-03-31'"]),
        ("day <= '2024-03'", "invalid_operands", ["'2024-03-31'"]),
        ("day > '2024-02-30'", "invalid_operands", ["'2024-03-31'"]),
        ("day > 2024-03-02", "invalid_operands", ["'2024-03-31'"]),
        ("lag > 2", "invalid_operands", ["'2 days'"]),
        ("lag > '2'", "invalid_operands", ["'2 days'"]),
        ("day > lag", "invalid_operands", []),
        ("day > '2024-03-02T00:00Z'", "invalid_operands", []),
        ("day + 1 > day", "invalid_operands", ["'7 days'"]),
        ("day", "invalid_value", []),
    ],
)
def test_ambiguous_date_expression_raises(text, code, mentions):
    table = pd.DataFrame({"day": DAYS, "lag": LAGS})
    with raises_error(code, mentions=mentions):
        parse_condition(text, table)(table)


@pytest.mark.parametrize("streamed", [False, True])
def test_analyses_by_date_equal_those_by_number(streamed, tmp_path):
    frame = dfs.datasets.wage_survey()[:8000]
    frame["wave"] = np.arange(len(frame)) % 3
    frame["lag"] = pd.to_timedelta(frame.wave, unit="D")
    frame["day"] = (pd.Timestamp("2024-03-01") + frame.lag).dt.date
    frame.to_parquet(tmp_path / "frame.parquet", row_group_size=3000)

    def analyses(name, later):
        design = dfs.DualFrameDesign(
            tmp_path / "frame.parquet" if streamed else frame,
            in_prob="in_prob",
            in_nonprob="in_nonprob",
            probs="pi_p",
            augment=f"~ education + factor({name})",
        )
        return [
            dfs.svyby("~ wage", f"~ {name}", design),
            dfs.svyglm(f"wage ~ factor({name})", design),
            dfs.svymean(f"~ factor({name})", design, method="P"),
            dfs.svymean("~ wage", design.subset(f"{name} >= {later}")),
        ]

    expected = analyses("wave", "1")
    for name, later, second in [("day", "'2024-03-02'", "2024-03-02"), ("lag", "'24h'", "1 days")]:
        found = analyses(name, later)
        for ours, theirs in zip(found, expected, strict=True):
            assert_close([ours.params, ours.bse], [theirs.params, theirs.bse])
        terms = [result.tidy().term[1] for result in found[:3]]
        assert terms == [second, f"factor({name})[T.{second}]", f"factor({name})[{second}]"]
        assert found[0].params[second] == found[0].params.iloc[1]
        assert (
            dfs.svycontrast(found[0], f"2 * {second}").params.item() == 2 * found[0].params.iloc[1]
        )


@pytest.mark.parametrize("formula", ["y ~ day", "day ~ y"])
def test_model_unconverted_date_raises(formula):
    days = np.resize(DAYS.dropna(), 20)
    table = pd.DataFrame({"y": np.arange(20.0), "day": days, "a": 1, "b": 0, "p": 0.1})
    design = dfs.DualFrameDesign(table, in_prob="a", in_nonprob="b", probs="p")
    with raises_error("wrong_column_type", mentions=["factor(day)", "as.numeric(day)"]):
        dfs.svyglm(formula, design, method="P")
    for remedy in ("factor(day)", "as.numeric(day)"):
        assert dfs.svyglm(f"y ~ {remedy}", design, method="P").params.notna().all()


def test_date_covariate_supports_masks_totals_and_checks():
    frame = dfs.datasets.wage_survey()[:8000]
    frame["day"] = np.resize(DAYS.dropna(), len(frame))
    given = {"in_prob": "in_prob", "in_nonprob": "in_nonprob", "probs": "pi_p"}
    given |= {"augment": "~ factor(day)", "inclusion": "~ log(wage)"}
    design = dfs.DualFrameDesign(frame, **given)
    domains = [design.subset(later) for later in (frame.day > "2024-03-01", "day > '2024-03-01'")]
    assert_close(*(dfs.svymean("~ wage", domain).params for domain in domains))
    assert "2024-03-02" in set(dfs.check_inclusion("~ wage", design).counts.level)
    totals = {"day": frame.day.value_counts().to_dict()}
    sampled = frame[frame.in_prob | frame.in_nonprob]
    known = dfs.DualFrameDesign(sampled, **given, totals=totals, population_size=len(frame))
    assert_close(*(dfs.svymean("~ wage", each).params for each in (design, known)))


def test_dates_are_the_margins_of_a_table_and_post_strata():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(0, 3, 900), "b": rng.integers(0, 2, 900), "p": 0.2})
    frame = frame.assign(s=np.arange(900) < 180, v=False)
    dated = frame.assign(a=pd.to_datetime(frame.a, unit="D"), b=pd.to_timedelta(frame.b, "h"))

    def figures(data):
        design = dfs.DualFrameDesign(data, in_prob="s", in_nonprob="v", probs="p")
        return np.r_[
            np.ravel(dfs.svytable("~ a + b", design, "P")),
            dfs.svychisq("~ a + b", design, "P").pvalue,
            dfs.svycrosstab("~ a + b", design, "P").estimates.bse,
            dfs.svycrosstab("~ a + b", design, "P", percent="total").estimates.bse,
            dfs.weights(dfs.postStratify(design, "~ a + b")),
        ]

    assert_close(figures(dated), figures(frame))
