"""The plots show the estimates that the corresponding functions return."""

import matplotlib.figure
import numpy as np
import pytest
from assertions import assert_close, raises_error
from frames import build_linked_design, generate_sampled_frame

import dfsurvey as dfs

FRAME = generate_sampled_frame()
DUAL_DESIGN, NONPROB_ROWS = build_linked_design(FRAME), FRAME[FRAME.in_nonprob]


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


def test_svyhist_side_by_side_shows_each_sample(ax):
    edges = [-9, 1, 2, 3, 20]
    assert dfs.svyhist("~ y", DUAL_DESIGN, breaks=edges, side_by_side=True, ax=ax) is ax
    actual = {patch.get_label(): patch.get_data().values * np.diff(edges) for patch in ax.patches}
    bins = "~ cut(y, c(-9, 1, 2, 3, 20))"
    expected = {
        "Survey": dfs.svymean(bins, DUAL_DESIGN, "P").params,
        "Panel": np.histogram(NONPROB_ROWS.y, edges)[0] / len(NONPROB_ROWS),
        "Pooled (Eff-sub)": dfs.svymean(bins, DUAL_DESIGN).params,
    }
    assert list(actual) == list(expected)
    assert_close(list(actual.values()), list(expected.values()))


def test_svyhist_integer_outcome_has_one_bar_per_value(ax):
    dfs.svyhist("~ b", DUAL_DESIGN, freq=True, ax=ax)
    assert [bar.get_center()[0] for bar in ax.patches] == [0, 1]
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(len(FRAME))


def test_svycdf_without_augmentation_matches_svymean(ax):
    dfs.svycdf("y ~ s", DUAL_DESIGN, augment="~0", ax=ax)
    values, shares = ax.lines[1].get_data()
    expected = dfs.svymean("~ I(1 * (y <= 2))", DUAL_DESIGN.subset("s == 'v'"), augment="~0")
    assert shares[values <= 2][-1] == pytest.approx(expected.params.iloc[0])


@pytest.mark.parametrize("method", ["Eff-sub", "Eff-shrink"])
def test_svyboxplot_boxes_match_svyquantile(ax, method):
    dfs.svyboxplot("y ~ g", DUAL_DESIGN, method, ax=ax)
    expected = dfs.svyby(
        "~ y", "~ g", DUAL_DESIGN, dfs.svyquantile, method, quantiles=[0.25, 0.5, 0.75]
    )
    box_limits = [box.get_path().get_extents().intervalx for box in ax.patches]
    assert_close(box_limits, expected.params.to_numpy().reshape(3, 3)[:, ::2])
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["a", "b", "c"]


def test_plot_two_way_domains_groups_by_first_variable(ax):
    means = dfs.svyby("~ y", "~ g + s", DUAL_DESIGN)
    means.plot(ax)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["a", "b", "c"]
    points = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert_close([points["u"], points["v"]], means.params.unstack().T)


def test_plot_exponentiated_has_log_axis_and_line_at_one(ax):
    fit = dfs.svyglm("b ~ x + g", DUAL_DESIGN, family="binomial")
    fit.plot(ax, exponentiate=True)
    points, line = ax.lines
    assert ax.get_xscale() == "log" and list(line.get_xdata()) == [1, 1]
    assert_close(points.get_xdata(), np.exp(fit.params[1:]))


def test_svyhist_invalid_arguments_raise_error():
    for formula, options, code, mentions in [
        ("~ g", {}, "wrong_column_type", "'g'"),
        ("y ~ g", {}, "wrong_formula_shape", "svyboxplot"),
        ("~ y", {"breaks": [2, 1]}, "invalid_value", "`breaks`"),
    ]:
        with raises_error(code, mentions=mentions):
            dfs.svyhist(formula, DUAL_DESIGN, **options)


def test_svycdf_side_by_side_omits_sample_without_outcome(ax):
    nonprob_only = dfs.DualFrameDesign.from_samples(
        None, NONPROB_ROWS, totals={"x": FRAME.x.sum()}, population_size=len(FRAME)
    )
    dfs.svycdf("~ y", nonprob_only, "Rake", side_by_side=True, ax=ax)
    register = build_linked_design(FRAME.assign(reported=FRAME.y + 1), proxies={"y": "reported"})
    dfs.svycdf("~ y", register, side_by_side=True, ax=ax)
    labels = ["Panel", "Weighted (Rake)", "Survey", "Pooled (Eff-proxy)"]
    assert [line.get_label() for line in ax.lines] == labels
