"""A design made from separate tables, by a key, by an overlap flag, or with no link."""

import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import raises_error, warns_finding
from design_frames import (
    compute_expected_total,
    compute_frame_sums,
    compute_union_total,
    generate_small_population,
)

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.formula import as_variable

DATA = generate_small_population()
PROB = DATA.loc[DATA.a, ["id", "x", "region", "y", "p", "b"]]
PANEL = DATA.loc[DATA.b, ["id", "x", "region", "y"]]
FRAME = DATA[["id", "x", "region"]]
TOTAL = pytest.approx(compute_expected_total(DATA), rel=1e-12)
LINKS = [{"on": "id"}, {"overlap": "b"}]


def link_samples(prob=PROB, nonprob=PANEL, frame=None, **arguments):
    return DualFrameDesign.from_samples(prob, nonprob, frame, probs="p", **arguments)


@pytest.mark.parametrize("frame", [None, FRAME])
@pytest.mark.parametrize("how", [*LINKS, {"on": ["region", "id"]}])
def test_linked_tables_equal_one_table(how, frame):
    built_design = pickle.loads(
        pickle.dumps(link_samples(frame=frame, augment="~ x + region", **how))
    )
    assert compute_union_total(built_design) == TOTAL
    assert (built_design.n_prob, built_design.n_nonprob, built_design.n_overlap) == (
        len(PROB),
        len(PANEL),
        PROB.b.sum(),
    )
    assert built_design.population_size == (None if frame is None else 3000)
    assert "Linkage" in built_design.summary()
    assert (
        compute_union_total(built_design.update(z="2 * y", w=lambda data: data.z / 2), "w") == TOTAL
    )


def test_unlinked_sample_may_lack_the_outcome():
    built_design = link_samples(PROB.drop(columns="y"), frame=FRAME).update(
        x=lambda d: d.x - d.x.max()
    )
    survey = built_design._survey
    assert built_design.n_overlap is None
    assert np.array_equal(survey.get_columns(["y"]).y.isna(), survey.sample.in_prob)
    assert survey.check_frame_variables(["x", "region"]) == set()
    total = survey.sum_over_frame(["x", "region"], compute_frame_sums)[1]
    assert total == pytest.approx((DATA.x - DATA.x.max()).sum())


@pytest.mark.parametrize("streamed", [False, True])
def test_from_samples_mixed_key_formats_joins_frame(streamed, tmp_path):
    frame = FRAME
    if streamed:
        FRAME.to_parquet(frame := tmp_path / "frame.parquet")
    prob = PROB[["id", "y", "p"]].astype({"id": float}).set_index("id")
    panel = PANEL[["y"]].assign(id=PANEL.id.map("{:06d}".format))
    built_design = link_samples(prob, panel, frame, on="id", augment="~ x")
    assert compute_union_total(built_design) == TOTAL
    assert np.array_equal(built_design._survey.get_columns(["x"]).x, DATA.x[DATA.a | DATA.b])
    with raises_error(ErrorCode.NOT_A_FRAME_VARIABLE, mentions=["'y'"]):
        built_design._survey.check_frame_variables(["y"])


@pytest.mark.parametrize(
    ("tables", "code", "mentions"),
    [
        ((PROB, pd.concat([PANEL, PANEL.head(2)])), ErrorCode.INVALID_KEY, ["4 rows"]),
        ((PROB, PANEL, FRAME.drop(PROB.index[:3])), ErrorCode.LINKAGE_MISMATCH, ["3 keys"]),
        (
            (PROB, PANEL.assign(id=PANEL.id.mask(PANEL.x > 2))),
            ErrorCode.INVALID_KEY,
            ["'id'", "`nonprob`"],
        ),
        (
            (PROB, PANEL.assign(id=["7", "007", *PANEL.id[2:].astype(str)])),
            ErrorCode.INVALID_KEY,
            ["007"],
        ),
        (
            (
                PROB.assign(id=PROB.id.map("a{}".format)),
                PANEL.assign(id=PANEL.id.map("A{}".format)),
            ),
            ErrorCode.INVALID_KEY,
            ["'id'", ".str.upper()"],
        ),
        (
            (PROB, PANEL.assign(y=PANEL.y + 1)),
            ErrorCode.SCHEMA_MISMATCH,
            ["'y'", f"{PROB.b.sum()} units"],
        ),
    ],
)
def test_from_samples_invalid_tables_raises(tables, code, mentions):
    with raises_error(code, mentions=mentions):
        link_samples(*tables, on="id", inclusion="~ y")


def test_unused_columns_may_disagree():
    built_design = link_samples(PROB.assign(mode="phone"), PANEL.assign(mode="web", p=1), on="id")
    assert compute_union_total(built_design) == TOTAL
    assert "'mode'" in built_design.summary()


def test_from_samples_disjoint_keys_warns():
    with warns_finding(FindingCode.OVERLAP_SIZE):
        link_samples(nonprob=PANEL.assign(id=PANEL.id + 5000), on="id")


@pytest.mark.parametrize("in_frame", [False, True])
@pytest.mark.parametrize("how", LINKS)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((0, 1), ("0", "1")),
        ((False, True), ("no", "yes")),
        (("No", "Yes"), (False, True)),
        (("low", "top"), ("LOW ", "Top")),
    ],
)
def test_spellings_are_reconciled(first, second, how, in_frame):
    def coded(table, levels):
        return table.assign(z=[levels[int(x > 0)] for x in table.x])

    frame = coded(FRAME, second) if in_frame else None
    rows = link_samples(coded(PROB, first), coded(PANEL, second), frame, **how)._survey.get_columns(
        ["x", "z"]
    )
    assert np.array_equal(pd.factorize(as_variable(rows.z), sort=True)[0], rows.x > 0)


@pytest.mark.parametrize("frame", [None, FRAME])
@pytest.mark.parametrize("how", [*LINKS, {}])
@pytest.mark.parametrize("region", [PANEL.region.str[0], PANEL.region.replace("west", "W"), 1])
def test_from_samples_incompatible_coding_raises(region, how, frame):
    with raises_error(ErrorCode.SCHEMA_MISMATCH, mentions=["'region'"]):
        link_samples(PROB, PANEL.assign(region=region), frame, augment="~ region", **how)


def test_from_samples_empty_nonprob_succeeds():
    built_design = link_samples(nonprob=PANEL.head(0), on="id")
    assert compute_union_total(built_design) == pytest.approx((PROB.y / PROB.p).sum())
