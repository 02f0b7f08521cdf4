"""The closing notes of a summary."""

import pytest

import dfsurvey as dfs


@pytest.fixture(scope="module")
def design():
    frame = dfs.datasets.wage_survey()
    return dfs.DualFrameDesign(frame, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p")


def test_summary_eff_shrink_groups_explains_intervals_and_df(design):
    result = dfs.svyby("~ wage", "~ region", design, method="Eff-shrink")
    notes = result.summary().extra_txt
    assert "± t·SE" in notes
    assert "Satterthwaite" in notes
    assert len(notes.splitlines()) <= 5


def test_summary_df_equal_to_design_df_has_no_df_note(design):
    result = dfs.svymean("~ wage", design, method="P", df=dfs.degf(design))
    assert "df" not in result.summary().extra_txt


def test_summary_procedural_finding_is_counted_and_not_printed(design):
    result = dfs.svymean("wage ~ education", design, method="P")
    notes = result.summary().extra_txt.splitlines()
    omitted = [finding for finding in result.findings if str(finding) not in notes]
    assert not any(finding.warns for finding in omitted)
    assert notes[-1].startswith(f"{len(omitted)} more note")
