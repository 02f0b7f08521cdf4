"""Eff-proxy: a register whose measure is not the survey's."""

import numpy as np
import pandas as pd
import pytest
from assertions import raises_error, warns_finding

import dfsurvey as dfs

SIZE = 4000


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(16)
    x, group = rng.normal(size=SIZE), rng.choice(list("abc"), SIZE)
    y = 10 + x + (group == "b") + 2 * rng.normal(size=SIZE)
    high = y > 10
    return pd.DataFrame(
        {
            "id": np.arange(SIZE),
            "x": x,
            "group": group,
            "y": y,
            "y_register": 3 + 0.8 * y + 0.3 * rng.normal(size=SIZE),
            "high": np.where(high, "yes", "no"),
            "high_register": np.where(high ^ (rng.random(SIZE) < 0.05), "yes", "no"),
            "drawn": rng.random(SIZE) < 0.1,
            "listed": rng.random(SIZE) < 1 / (1 + np.exp(2 - 0.3 * y)),
            "p": 0.1,
        }
    )


def tables(people):
    survey = people.loc[people.drawn, ["id", "x", "group", "y", "high", "p"]]
    register = people.loc[people.listed, ["id", "x", "group", "y_register", "high_register"]]
    return survey, register.rename(columns=lambda name: name.removesuffix("_register"))


def linked(people, known="frame", proxies=("y", "high")):
    options = {
        "frame": {"frame": people[["id", "x", "group"]], "augment": "~ x"},
        "totals": {"totals": {"x": people.x.sum()}, "population_size": SIZE, "augment": "~ x"},
        "size": {"population_size": SIZE},
        "nothing": {},
    }[known]
    return dfs.DualFrameDesign.from_samples(
        *tables(people), on="id", probs="p", pps="poisson", proxies=proxies, **options
    )


def test_eff_proxy_perfect_proxy_has_only_nonmember_variance(people):
    design = linked(people.assign(y_register=3 + 0.8 * people.y), "nothing")
    actual, rest = dfs.svytotal("~ y", design), people.y[people.drawn & ~people.listed]
    assert actual.method == "Eff-proxy"
    assert actual.params["y"] == pytest.approx(
        people.y[people.listed].sum() + 10 * rest.sum(), 1e-5
    )
    assert actual.bse["y"] == pytest.approx(np.sqrt(90 * (rest**2).sum()), 1e-4)


@pytest.mark.parametrize("known", ["frame", "totals", "size", "nothing"])
def test_eff_proxy_each_target_has_lower_variance_and_small_error(people, known):
    design = linked(people, known)
    cases = [
        (dfs.svymean, ("~ y",), people.y.mean()),
        (dfs.svymean, ("~ high",), people.high.value_counts(normalize=True).sort_index()),
        (dfs.svyby, ("~ y", "~ group"), people.groupby("group").y.mean()),
        (dfs.svyglm, ("y ~ x",), np.polyfit(people.x, people.y, 1)[::-1]),
        (dfs.svyratio, ("~ y", "~ I(x + 9)"), people.y.sum() / (people.x + 9).sum()),
    ]
    for verb, formulas, truth in cases:
        actual, plain = verb(*formulas, design), verb(*formulas, design, method="P")
        assert actual.method == "Eff-proxy"
        assert (actual.bse < 0.8 * plain.bse).all()
        assert (np.abs(actual.params.to_numpy() - np.asarray(truth)) < 3.5 * actual.bse).all()


@pytest.mark.parametrize("known", ["frame", "nothing"])
def test_eff_proxy_other_functions_and_options_succeed(people, known):
    design = linked(people, known)
    total = dfs.svytotal("~ y", design).params["y"]
    with warns_finding("panel_unweighted"):
        weights = dfs.svyweights("~ y", design)
    assert weights @ people.y[weights.index] == pytest.approx(total)
    assert dfs.svytable("~ high + group", design).to_numpy().sum() == pytest.approx(SIZE, rel=0.1)
    median = dfs.svyquantile("~ y", design, 0.5)
    assert abs(median.params.iloc[0] - people.y.median()) < 3.5 * median.bse.iloc[0]
    finite = dfs.svyby("~ log(y)", "~ group", design)
    process = dfs.svyby("~ log(y)", "~ group", design, target="superpopulation")
    assert (process.bse > finite.bse).all() and (process.bse < 1.5 * finite.bse).all()
    assert dfs.svymean("~ x", design.subset("y > 10")).method == "Eff-proxy"
    assert "Eff-proxy" in dfs.compare("~ y", design).table["method"].tolist()


def test_eff_proxy_single_table_equals_keyed_tables(people):
    frame = people.assign(
        y=people.y.where(people.drawn), y_register=people.y_register.where(people.listed)
    )
    design = dfs.DualFrameDesign(
        frame, in_prob="drawn", in_nonprob="listed", probs="p", pps="poisson", augment="~ x",
        proxies={"y": "y_register"},
    )  # fmt: skip
    actual, keyed = dfs.svymean("~ y", design), dfs.svymean("~ y", linked(people))
    assert np.allclose([actual.params, actual.bse], [keyed.params, keyed.bse])
    both = people[people.drawn & people.listed]
    text = " ".join(str(actual.summary()).split())
    assert f"correlation {both.y.corr(both.y_register):.2f}" in text
    text = " ".join(str(dfs.svymean("~ high", linked(people)).summary()).split())
    assert f"the same level for {(both.high == both.high_register).mean():.0%}" in text


def test_eff_proxy_overlap_flag_with_survey_proxy_succeeds(people):
    survey, register = people[people.drawn], people.loc[people.listed, ["y_register", "group"]]
    design = dfs.DualFrameDesign.from_samples(
        survey, register, overlap="listed", probs="p", pps="poisson", proxies={"y": "y_register"}
    )
    actual, keyed = (dfs.svyby("~ y", "~ group", d) for d in (design, linked(people, "nothing")))
    assert np.allclose([actual.params, actual.bse], [keyed.params, keyed.bse])


def test_conflicting_tables_error_suggests_proxies(people):
    design = linked(people, proxies=None)
    with raises_error("schema_mismatch", mentions=["proxies="]):
        dfs.svymean("~ y", design)
    plain = dfs.svymean("~ y", design, method="P")
    assert plain.params["y"] == pytest.approx(people.y[people.drawn].mean())
    actual, same = (dfs.svymean("~ y", d, method="P-AUG") for d in (design, linked(people)))
    assert actual.params["y"] == pytest.approx(same.params["y"])
    with raises_error("not_a_frame_variable"):
        dfs.svymean("~ x", design, method="P-AUG", augment="~ y")


def test_eff_proxy_small_samples_fall_back(people):
    few = people.assign(listed=people.listed & (people.id < 60))
    with warns_finding("small_overlap"):
        actual = dfs.svymean("~ y", linked(few))
    assert np.allclose(actual.params, dfs.svymean("~ y", linked(few), method="P-AUG").params)
    differences = people.assign(y_register=people.y_register.mask(people.id % 7 == 0))
    for table in (differences, people.assign(listed=people.id > 15)):
        actual = dfs.svymean("~ y", linked(table))
        assert abs(actual.params["y"] - people.y.mean()) < 3.5 * actual.bse["y"] < 0.25


def test_method_invalid_input_raises(people):
    survey, register = tables(people)
    for arguments, code, mentions in [
        ({"proxies": ["y"]}, "unsupported_design", []),
        ({"proxies": ["yy"], "on": "id"}, "unknown_column", ["`prob`"]),
        ({"proxies": 3, "on": "id"}, "invalid_type", []),
    ]:
        with raises_error(code, mentions=mentions):
            dfs.DualFrameDesign.from_samples(survey, register, probs="p", **arguments)
    with raises_error("no_default_method"):
        dfs.svymean("~ y + x", linked(people))
    with raises_error("method_not_applicable"):
        dfs.svymean("~ x", linked(people, proxies=None), method="Eff-proxy")


def test_eff_proxy_standardised_design_uses_register(people):
    alike = dfs.svystandardize(linked(people), "~ group", population=[1, 1, 1])
    assert "Agreement of 'y'" in str(dfs.svymean("~ y", alike).summary())
