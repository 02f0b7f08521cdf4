"""Plots draw the numbers that the results hold."""

import numpy as np
import pytest
from assertions import assert_close, raises_error
from matplotlib import pyplot

from dfsurvey.codes import ErrorCode
from dfsurvey.simulation import Scenario, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPECIAL_CHARACTERS = r"from $5 to $\10_^ " + "and a very long label " * 6


def get_tick_labels(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


def test_plot_intervals_equal_conf_int(make_result):
    result = make_result(["Intercept", "a", "b"], [9, 1, 2], [1, 2, 3], statistic="coefficient")
    _, given = pyplot.subplots()
    assert result.plot(given, alpha=0.1) is given
    assert get_tick_labels(given) == ["a", "b"]
    drawn = [segment[:, 0] for segment in given.collections[0].get_segments()]
    assert_close(drawn, result.conf_int(0.1).iloc[1:])
    assert get_tick_labels(result.plot(terms=["b", "Intercept"])) == ["b", "Intercept"]
    with raises_error(ErrorCode.UNKNOWN_NAME, mentions=["'intercept'", "'Intercept'"]):
        result.plot(terms="intercept")


def test_plot_long_label_wraps_between_words(make_result):
    label = "Occupation: managers, senior officials, legislators, and plant and machine operators"
    (shown,) = get_tick_labels(make_result([label], [1], [1]).plot())
    assert set(shown.replace("…", "").split()) < set(label.split())
    assert shown.endswith("machine operators")


def test_comparison_plot_marks_rejected_method(make_comparison):
    ax = make_comparison().plot(terms="wage")
    assert get_tick_labels(ax) == ["P", "Eff-sub", "CLW+P"]
    (marked,) = (line for line in ax.lines if "agreement" in line.get_label())
    assert_close(marked.get_xydata(), [[640, 2]])
    assert ax.get_legend().get_texts()[0].get_text() == "estimate by P"


def test_inclusion_plot_marks_counts_out_of_range(make_inclusion_check):
    ax = make_inclusion_check().plot()
    (marked,) = (line for line in ax.lines if "out of range" in line.get_label())
    assert [get_tick_labels(ax)[int(row)] for row in marked.get_ydata()] == ["west"]


def test_plot_artists_fit_in_figure(make_result, make_comparison, make_inclusion_check):
    many = make_result([f"domain {i}" for i in range(150)], np.arange(150), np.ones(150))
    gaps = make_result(
        [SPECIAL_CHARACTERS, "b", "c"], [1, np.nan, 2], [1, np.nan, np.nan], text=SPECIAL_CHARACTERS
    )
    for result_object in [
        many,
        gaps,
        make_comparison(names=[SPECIAL_CHARACTERS, "b"]),
        make_inclusion_check(SPECIAL_CHARACTERS),
    ]:
        figure = result_object.plot().figure
        figure.draw_without_rendering()
        box = figure.get_tightbbox()
        assert min(box.x0, box.y0) >= 0
        assert box.x1 <= figure.get_figwidth()
        assert box.y1 <= figure.get_figheight()


def test_study_plot_full_coverage_has_nonzero_interval():
    study = simulate(Scenario(size=2000), "P", replications=4, alpha=1e-9, progress=False)
    (segment,) = study.plot(metric="coverage").collections[0].get_segments()
    assert_close(segment[:, 0], [0.025 ** (1 / 4), 1])
