"""A result keeps its findings, and the extensions in the architecture page work anywhere."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from assertions import assert_close, raises_error, warns_finding
from complex_samples import build_multistage_design, get_sampled_psus
from frames import build_linked_design, generate_sampled_frame

import dfsurvey as dfs
from dfsurvey.analysis.checks import CHECKS
from dfsurvey.estimators.registry import METHODS

FRAME = generate_sampled_frame().assign(
    z=lambda data: np.exp(data["y"]), rare=lambda data: data["b"] * (data["g"] == "a")
)
DESIGN = build_linked_design(FRAME)
FUNCTIONS = {
    "svymean": lambda design, **options: dfs.svymean("~ y", design, **options),
    "svytotal": lambda design, **options: dfs.svytotal("~ y", design, **options),
    "svyratio": lambda design, **options: dfs.svyratio("~ y", "~ z", design, **options),
    "svyciprop": lambda design, **options: dfs.svyciprop("~ b", design, **options),
    "svyquantile": lambda design, **options: dfs.svyquantile("~ y", design, 0.5, **options),
    "svyglm": lambda design, **options: dfs.svyglm("y ~ x", design, **options),
    "svyby": lambda design, **options: dfs.svyby("~ y", "~ s", design, **options),
    "svysolve": lambda design, **options: dfs.svysolve(
        lambda t, d: d["y"] - t, design, 0, **options
    ),
    "svyttest": lambda design, **options: dfs.svyttest("y ~ s", design, **options),
    "svychisq": lambda design, **options: dfs.svychisq("~ s + b", design, **options),
}


def record_warnings(call):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        return call(), records


def get_codes(result):
    return [finding.code for finding in result.findings]


@pytest.fixture
def documented_names():
    """The names that the examples define, while their check is registered."""
    text = (Path(__file__).parents[3] / "docs/architecture.md").read_text("utf-8")
    *examples, undo = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    names, before = {}, list(CHECKS)
    record_warnings(lambda: exec("\n".join(examples), names))
    yield names
    exec(undo, names)
    assert before == CHECKS


@pytest.mark.parametrize("function_name", FUNCTIONS)
def test_findings_ordinary_analysis_is_empty(function_name):
    assert FUNCTIONS[function_name](DESIGN).findings == ()


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda: dfs.svymean("~ y", DESIGN, "Eff-sieve", inclusion="~ g"), "disagreement"),
        (lambda: dfs.svyby("~ rare", "~ g", DESIGN), "constant_outcome"),
        (lambda: dfs.svyquantile("~ y", DESIGN, 0.0001), "no_quantile_interval"),
        (lambda: dfs.svyglm("y ~ x + I(2 * x)", DESIGN), "aliased"),
        (
            lambda: dfs.svymean(
                "~ y",
                build_multistage_design("jackknife").subset(f"psu == {get_sampled_psus()[0]}"),
                "P",
            ),
            "failed_replicates",
        ),
    ],
)
def test_warnings_repeated_call_match_result_findings(call, code):
    for _ in range(2):  # The second call finds its fit in the cache.
        result, records = record_warnings(call)
        assert code in get_codes(result)
        assert [str(record.message) for record in records] == [
            str(f) for f in result.findings if f.warns
        ]
        assert {record.filename for record in records} == {__file__}
        summary = " ".join(str(result.summary()).split())
        assert all(str(finding) in summary for finding in result.findings)


def test_finding_constant_outcome_lists_blanked_indices():
    result, _ = record_warnings(lambda: dfs.svyby("~ y + rare", "~ g", DESIGN))
    (finding,) = result.findings
    assert finding.blanked_indices == (3, 5) == tuple(np.flatnonzero(result.bse.isna()))


def test_weak_identification_remedy_names_runnable_method():
    near = FRAME.assign(near_copy=FRAME["x"] + np.random.default_rng(1).normal(0, 0.01, len(FRAME)))
    tables = (
        near.query(name).drop(columns=["in_prob", "in_nonprob"])
        for name in ("in_prob", "in_nonprob")
    )
    unlinked = dfs.DualFrameDesign.from_samples(*tables, probs="p", inclusion="~ x + near_copy")
    result, _ = record_warnings(lambda: dfs.svymean("~ y", unlinked, "CLW"))
    (weak,) = (finding for finding in result.findings if finding.code == "weak_identification")
    named = re.search(r'method="(.*?)"', weak.remedy)[1]
    assert named == "Eff-shrink" and "Eff-sub" not in weak.remedy
    assert record_warnings(lambda: dfs.svymean("~ y", unlinked, named))[0].bse.notna().all()


@pytest.mark.parametrize("function_name", FUNCTIONS)
def test_documented_method_and_check_work_in_every_function(documented_names, function_name):
    new, old = (
        FUNCTIONS[function_name](DESIGN, method=documented_names["POOLED"]),
        FUNCTIONS[function_name](DESIGN, augment="~0"),
    )
    if function_name == "svychisq":
        assert new.pvalue == pytest.approx(old.pvalue)
    else:
        assert_close([new.params, new.bse], [old.params, old.bse])
    assert "few_rows" in get_codes(
        record_warnings(lambda: FUNCTIONS[function_name](DESIGN.subset("x > 1.6")))[0]
    )


@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
def test_documented_statistic_works_with_every_method_and_domain(documented_names):
    svygeomean = documented_names["svygeomean"]
    for method in sorted(set(METHODS) - {"MI", "DR", "Eff-proxy"}):
        options = {"method": method, "augment": "~0", "inclusion": "~ x"}
        result = dfs.svyby("~ z", "~ g", DESIGN, svygeomean, **options)
        logs = dfs.svyby("~ y", "~ g", DESIGN, **options)
        assert (result.bse > 0).all()
        if method not in ("Eff-adaptive", "Eff-shrink", "CLW+P"):  # These depend on the scale.
            assert_close(np.log(result.params), logs.params)
            assert_close(result.bse / result.params, logs.bse)
    alone = svygeomean("~ z", DESIGN.subset("g == 'b'"))
    grouped = dfs.svyby("~ z", "~ g", DESIGN, svygeomean)
    assert alone.bse["z"] == pytest.approx(grouped.bse["b"])
    assert len(dfs.compare("~ z", DESIGN, statistic=svygeomean).table) == 5
    assert "empty_domain" in get_codes(svygeomean("~ z", DESIGN.subset("x > 99")))
    with raises_error("method_not_applicable", mentions="MI"):
        svygeomean("~ z", DESIGN, "MI")


def test_findings_design_warning_becomes_note():
    incomplete = build_linked_design(FRAME.assign(age=FRAME["x"].where(FRAME.index % 7 > 0)))
    with warns_finding("undecided_rows"):
        domain = incomplete.subset("age > 0")
    result, warned = record_warnings(lambda: dfs.svymean("~ y", domain, "P"))
    assert get_codes(result) == ["undecided_rows"] and not warned
    assert "undecided" in str(result.summary())


def test_findings_absent_level_in_formula_has_code():
    result, _ = record_warnings(lambda: dfs.svytotal("~ I(y * (g == 'zz'))", DESIGN, "P"))
    assert "absent_level" in get_codes(result)


def test_collinear_inclusion_model_raises_with_model_free_method():
    with raises_error("inclusion_model_failed", mentions='method="Eff-sub"'):
        dfs.svymean("~ y", DESIGN, "Eff-sieve", inclusion="~ x + I(2 * x)")
