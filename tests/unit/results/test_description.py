"""The paragraph on methods says what was done, and nothing that was not."""

import re
from pathlib import Path

import numpy as np
import pytest

import dfsurvey as dfs
from dfsurvey.estimators.registry import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
FRAME = dfs.datasets.wage_survey()
DESIGN = dfs.DualFrameDesign(
    FRAME, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p", augment="~ education + smsa"
)
ALONE = dfs.svydesign(data=FRAME[FRAME.in_prob == 1], ids="~1", strata="~region", probs="~pi_p")


@pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS))
def test_describe_methods_every_method_cites_bibliography(method):
    """If this fails for a new method, give it a `description` and `references`."""
    assert f"“{method.name}”" in method.description
    listed = (Path(__file__).parents[3] / "docs/bibliography.md").read_text("utf-8")
    for work in method.references:
        assert work.casefold().rstrip(".") in " ".join(listed.replace("*", "").casefold().split())
        assert work.partition(",")[0] in method.description
    for year in re.findall(r" (\d{4})\)", method.description):
        assert any(year in work for work in method.references)


def test_describe_methods_pooled_estimate_covers_both_samples():
    text = dfs.svymean("~ wage", DESIGN).describe_methods()
    facts = [
        "992 units",
        "4,032 units",
        "share 142",
        "Eff-sub",
        "education and smsa",
        "Morikawa, K.",
    ]
    assert all(fact in text for fact in [*facts, "linearisation", "t distribution", "no warning"])
    assert not any(
        word in text for word in ["replicate", "Hausman", "was modelled", "subpopulation"]
    )


def test_describe_methods_one_sample_omits_nonprob_sample():
    text = dfs.svymean("~ wage", ALONE.subset("education > 12")).describe_methods()
    assert all(fact in text for fact in ["4 strata", "education > 12", "normal distribution"])
    assert not any(word in text for word in ["non-probability", "Morikawa", "auxiliary"])


def test_describe_methods_names_variance_and_interval_methods():
    replicated = dfs.as_svrepdesign(ALONE, type="bootstrap", replicates=20)
    text = dfs.svyciprop("~ smsa", replicated, interval="beta").describe_methods()
    assert "each set of replicate weights" in text
    assert "Korn, E. L." in text
    assert "linearisation" not in text
    assert "Woodruff, R. S." in dfs.svyquantile("~ wage", ALONE, 0.5).describe_methods()
    assert "Rao, J. N. K." in dfs.svychisq("~ smsa + region", ALONE).describe_methods()
    assert "wage ~ smsa (Gaussian" in dfs.svyglm("wage ~ smsa", ALONE).describe_methods()
    assert "Parker, J. D." in dfs.svysummary("~ smsa", ALONE).describe_methods()


def test_describe_methods_table_names_method_by_variable():
    text = dfs.svysummary("~ wage + region", DESIGN, method={"wage": "P"}).describe_methods()
    assert "For wage, we used the usual" in text
    assert "For region, we combined" in text


def test_describe_methods_failed_check_is_reported():
    text = dfs.svymean("~ wage", DESIGN, "CLW", inclusion="~ smsa").describe_methods()
    assert "which found a difference (p < 0.001)" in text
    assert "The software warned" in text
    assert "no warning" not in text


def test_comparison_summary_shows_interval_width():
    comparison = dfs.compare("~ wage", DESIGN.subset("education < 8"), ["P", "Eff-sub"])
    table = comparison.tidy(details=True).set_index("method")
    assert table.df.tolist() == [np.inf, *np.ravel(comparison["Eff-sub"].df)]
    assert np.allclose(
        table.width, [np.ptp(each.conf_int().values) for each in comparison.values()]
    )
    assert re.search(r"width +df +Var/P", str(comparison))
