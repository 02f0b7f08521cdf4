"""A labelled variable keeps its codes and its labels, wherever it goes."""

import datetime
import gzip
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from assertions import assert_close, raises_error, warns_finding
from hypothesis import given
from hypothesis import strategies as st
from plain_sample import FEW_EXAMPLES, build_plain_design, estimate_means, generate_sample

import dfsurvey as dfs
from dfsurvey.design.design import get_design_data

HEALTH = {10: "very bad", 20: "bad", 30: "fair", 40: "good", 50: "very good"}


def save(path, data, labels=None, **options):
    write = getattr(pyreadstat, "write_" + path.suffix[1:].replace("xpt", "xport"))
    write(data, str(path), **options, **({"variable_value_labels": labels} if labels else {}))
    return path


@FEW_EXAMPLES
@given(st.data(), st.sampled_from(["dta", "sav"]))
def test_codes_and_labels_survive_two_files_a_subset_and_an_update(data, suffix):
    codes = data.draw(st.lists(st.integers(-9, 99), min_size=2, max_size=6, unique=True))
    labels = dict(zip(codes, data.draw(st.permutations("uvwxyz")), strict=False))
    answers = data.draw(st.lists(st.sampled_from(codes), min_size=2, max_size=6, unique=True))
    survey, panel = generate_sample(h=answers), generate_sample(h=codes)
    # Each file labels only the codes that it holds.
    with tempfile.TemporaryDirectory() as folder:
        first = save(Path(folder, f"a.{suffix}"), survey, {"h": {c: labels[c] for c in answers}})
        second = save(Path(folder, f"b.{suffix}"), panel, {"h": labels})
        pair = dfs.DualFrameDesign.from_samples(first, second, probs="p")
    pair = pickle.loads(pickle.dumps(pair)).update(copy="h")
    shares = estimate_means("~ h", pair, "NP-mean")
    assert list(shares.index) == [f"h[{labels[code]}]" for code in sorted(codes)]
    assert estimate_means("~ as.numeric(copy)", pair).iloc[0] == pytest.approx(survey.h.mean())
    assert estimate_means("~ as.numeric(h)", pair, "NP-mean").iloc[0] == pytest.approx(
        panel.h.mean()
    )
    low = min(answers)
    for condition in (
        f"h > {low}",
        f"h != {low}",
        f"as.numeric(h) > {low}",
        f"h > '{labels[low]}'",
    ):
        expected = survey.y[survey.h > low].mean()
        assert estimate_means("~ y", pair.subset(condition)).iloc[0] == pytest.approx(expected)


def test_labels_keep_order_and_codes_through_pandas_and_dask(tmp_path):
    data = generate_sample(health=[20, 40, 50])
    table = dfs.read_table(save(tmp_path / "a.sav", data, {"health": HEALTH}))
    assert table.health.cat.categories.tolist() == list(HEALTH.values())
    part = pd.concat([table[:30], table[30:]]).query("y > 45").merge(table[["y"]])
    on_dask = pytest.importorskip("dask.dataframe").from_pandas(part, npartitions=2)
    for source in (part, on_dask):
        found = estimate_means("~ as.numeric(health)", source).iloc[0]
        assert found == pytest.approx(data.health[data.y > 45].mean())
    assert estimate_means("~ as.numeric(factor(health))", table).iloc[0] == pytest.approx(2)
    fit = dfs.svyglm("y ~ as.numeric(health)", build_plain_design(table), method="P")
    by_label, by_code = (pd.DataFrame({"health": [value]}) for value in ("fair", 30))
    assert_close(fit.predict(by_label), fit.predict(by_code))


def test_numeric_labels_are_not_confused_with_codes(tmp_path):
    labels = {"kids": {1: "0", 2: "1", 3: "2 or more"}}
    path = save(tmp_path / "a.dta", generate_sample(kids=[1, 2, 2, 3]), labels)
    assert estimate_means("~ as.numeric(kids)", path).iloc[0] == pytest.approx(2)
    assert estimate_means("~ I(kids == 1)", path).iloc[-1] == pytest.approx(0.5)


@pytest.mark.parametrize("held", ["codes", "words"])
@pytest.mark.parametrize("role", ["panel", "frame"])
def test_labelled_file_merges_with_unlabelled_table(tmp_path, held, role):
    frame = pd.DataFrame({"id": range(600), "health": np.resize([10, 20, 50], 600)})
    survey = generate_sample(id=range(0, 600, 10)).merge(frame)[["id", "p", "y", "health"]]
    path = save(tmp_path / "a.dta", survey, {"health": HEALTH})
    plain = frame if held == "codes" else frame.assign(health=frame.health.map(HEALTH))
    panel = plain[:91] if role == "panel" else plain[:91][["id"]]
    pair = dfs.DualFrameDesign.from_samples(
        path, panel, plain if role == "frame" else None, on="id", probs="p"
    )
    found = estimate_means("~ as.numeric(health)", pair, "NP-mean").iloc[0]
    assert found == pytest.approx(frame.health[:91].mean())


def test_conflicting_label_codes_raise_in_as_numeric(tmp_path):
    first = save(tmp_path / "a.sav", generate_sample(sex=[0, 1]), {"sex": {0: "male", 1: "female"}})
    second = save(
        tmp_path / "b.sav", generate_sample(sex=[1, 2, 2]), {"sex": {1: "Male", 2: "Female"}}
    )
    pair = dfs.DualFrameDesign.from_samples(first, second, probs="p")
    assert estimate_means("~ sex", pair, "NP-mean")["sex[female]"] == pytest.approx(2 / 3)
    with raises_error("invalid_function_call"):
        estimate_means("~ as.numeric(sex)", pair)


def test_labelled_indicator_is_read_by_its_codes(tmp_path):
    labels = dict.fromkeys(["in_prob", "in_nonprob"], {0: "not drawn", 1: "drawn"})  # noqa: RUF024
    assert build_plain_design(save(tmp_path / "a.dta", generate_sample(), labels)).n_prob == 60


@pytest.mark.parametrize("missing", ["refused", 9, "9", 9.0])
def test_na_values_may_be_a_code_or_its_label(tmp_path, missing):
    codes = pd.DataFrame({"vote": [1.0, 2, 9], "age": [30.0, 40, 9]})
    labels = {"vote": {1: "for", 2: "against", 9: "refused"}, "age": {9: "refused"}}
    path = save(tmp_path / "a.sav", codes, labels)
    for keep in (True, False):
        table = dfs.read_table(path, na_values=[missing], labels=keep)
        assert table.isna().to_numpy().tolist() == [[False] * 2, [False] * 2, [True] * 2]
    assert list(dfs.read_table(path, na_values=missing).vote.cat.categories) == ["for", "against"]


def test_labels_of_missing_codes_are_dropped(tmp_path):
    spss = save(
        tmp_path / "a.sav",
        pd.DataFrame({"v": [1.0, -9]}),
        {"v": {1: "for", 2: "against", -9: "refused"}},
        missing_ranges={"v": [{"lo": -9, "hi": -1}]},
    )
    stata = save(
        tmp_path / "a.dta",
        pd.DataFrame({"v": [1, "a"]}),
        {"v": {1: "for", 2: "against", "a": "refused"}},
        missing_user_values={"v": ["a"]},
    )
    for path in (spss, stata):
        assert list(dfs.read_table(path).v.cat.categories) == ["for", "against"]


def test_na_values_apply_to_every_dtype(tmp_path):
    single = np.float32([1.5, -99.9])
    table = pd.DataFrame({"single": single, "widened": single.astype(float), "text": ["a", "-9"]})
    table.assign(large=np.float32([1, 99999999])).to_stata(tmp_path / "a.dta", write_index=False)
    more = {"level": pd.Categorical([1, -9]), "day": pd.to_datetime(["2024-01-01", "1900-01-01"])}
    table.assign(**more).to_parquet(tmp_path / "a.parquet")
    for name in ("a.dta", "a.parquet"):
        found = dfs.read_table(tmp_path / name, na_values=[-99.9, -9, 99999999, "1900-01-01"])
        assert found.iloc[0].notna().all() and found.iloc[1].isna().all()


def test_sas_catalog_supplies_value_labels(tmp_path):
    # The catalogue was written with the ReadStat library, and has one format: 0 out, 1 in.
    packed = (Path(__file__).parents[2] / "reference" / "io" / "union.sas7bcat.gz").read_bytes()
    (catalog := tmp_path / "formats.sas7bcat").write_bytes(gzip.decompress(packed))
    path = save(tmp_path / "a.xpt", generate_sample(u=[0, 0, 1]), variable_format={"u": "UNION3."})
    found = estimate_means("~ u + as.numeric(u)", dfs.read_table(path, catalog=catalog))
    assert found.to_dict() == pytest.approx(
        {"u[out]": 2 / 3, "u[in]": 1 / 3, "as.numeric(u)": 1 / 3}
    )
    with raises_error("schema_mismatch"):
        dfs.read_table(save(path, generate_sample()), catalog=catalog)


def test_zero_in_a_sas_transport_file_is_zero(tmp_path):
    path = save(tmp_path / "a.xpt", pd.DataFrame({"w": [0.0, 2]}), file_format_version=5)
    assert dfs.read_table(path).w.tolist() == [0, 2]


def test_variable_labels_reach_the_design(tmp_path):
    survey = save(
        tmp_path / "a.dta", generate_sample(x=1), column_labels={"y": "Weekly wage", "x": "Age"}
    )
    panel = save(
        tmp_path / "b.sav", generate_sample(z=2), column_labels={"y": "Wage", "z": "Device"}
    )
    made = build_plain_design(dfs.read_table(survey).query("y > 40")).subset("y > 50")
    assert get_design_data(made).store.variable_labels == {"y": "Weekly wage", "x": "Age"}
    pair = dfs.DualFrameDesign.from_samples(survey, panel, probs="p").update(x="2 * y")
    assert get_design_data(pair).store.variable_labels == {"y": "Weekly wage", "z": "Device"}


@pytest.mark.parametrize(
    ("name", "shown", "stored"),
    [
        (
            "a.sav",
            "DATE11",
            86_400 * (datetime.date(2020, 1, 2) - datetime.date(1582, 10, 14)).days,
        ),
        ("a.dta", "%td", 21_916),
        ("a.dta", "%tc", 86_400_000 * 21_916),
        ("a.xpt", "DATE9", 21_916),
        ("a.xpt", "DATETIME20", 86_400 * 21_916),
    ],
)
def test_impossible_date_is_missing(tmp_path, name, shown, stored):
    table = pd.DataFrame({"sound": [float(stored)] * 2, "born": [stored, 9.9e15]})
    path = save(tmp_path / name, table, variable_format=dict.fromkeys(table, shown))
    with warns_finding("impossible_dates") as records:
        found = dfs.read_table(path)
    assert "'born'" in str(records[0].message)
    assert pd.Timestamp(found.sound[0]) == found.born[0] == pd.Timestamp("2020-01-02")
    assert pd.isna(found.born[1])


def test_duration_above_one_day_is_preserved(tmp_path):
    table = pd.DataFrame({"lag": [3600.0, 26 * 3600]})
    found = dfs.read_table(save(tmp_path / "a.sav", table, variable_format={"lag": "TIME8"}))
    assert found.lag.dt.total_seconds().tolist() == table.lag.tolist()


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "L1", "ISO-8859-15", "windows_1252"])
def test_encoding_accepts_python_aliases(tmp_path, encoding):
    pd.DataFrame({"town": ["Zürich"]}).to_stata(tmp_path / "a.dta", version=114, write_index=False)
    assert dfs.read_table(tmp_path / "a.dta", encoding=encoding).town[0] == "Zürich"


@pytest.fixture
def labelled(tmp_path):
    data = generate_sample(h=[20, 40, 40, 50], died=[0, 1, 1], reply=[1, 2])
    labels = {"h": HEALTH, "died": {0: "no event", 1: "event"}, "reply": {1: "Yes", 2: "No"}}
    return data, dfs.read_table(save(tmp_path / "a.sav", data, labels))


def test_code_matches_label_in_population_totals(labelled):
    counts, made = {20: 100, 40: 200, 50: 700}, dfs.svydesign(labelled[1], probs="p")
    for adjusted in (
        dfs.postStratify(made, "~ h", counts),
        dfs.calibrate(made, "~ h", {"h": counts}),
        dfs.svystandardize(made, "~ h", population=counts),
    ):
        assert estimate_means("~ h", adjusted).tolist() == pytest.approx([0.1, 0.2, 0.7])
    known = dfs.svydesign(
        labelled[1], probs="p", totals={"h": {20: 120, 40: 300, 50: 180}}, augment="~ h"
    )
    assert estimate_means("~ h", known, "P-AUG").tolist() == pytest.approx([0.2, 0.5, 0.3])


def test_code_matches_label_in_formula_and_newdata(labelled):
    data, table = labelled
    assert estimate_means("~ factor(h, levels=c(50, 40, 20))", table).tolist() == pytest.approx(
        [0.25, 0.5, 0.25]
    )
    assert estimate_means("~ as.numeric(as.character(h))", table).iloc[0] == pytest.approx(
        data.h.mean()
    )
    predicted = dfs.svyglm("y ~ h", build_plain_design(table), "P").predict(
        pd.DataFrame({"h": [20, 40, 50]})
    )
    assert predicted.tolist() == pytest.approx(data.groupby("h").y.mean().tolist())


def test_labelled_status_is_read_by_its_codes_unless_they_are_ambiguous(labelled):
    plain, made = (dfs.svydesign(each, probs="p") for each in labelled)
    fits = [dfs.svycoxph("Surv(y, died) ~ as.numeric(h)", each).params for each in (plain, made)]
    pd.testing.assert_series_equal(*fits)
    with raises_error("value_out_of_range", mentions="reply"):
        dfs.svykm("Surv(y, reply) ~ 1", made)
