"""Combine a probability sample with a non-probability sample, in the style of R's survey package.

The names here, and those in `dfsurvey.datasets` and `dfsurvey.simulation`, are the public
interface. Every other module is private.
"""

import importlib as _importlib
import typing as _typing

from dfsurvey import datasets
from dfsurvey.design import DualFrameDesign, svrepdesign, svydesign
from dfsurvey.errors import (
    ConvergenceError,
    DFSurveyError,
    DFSurveyWarning,
    InclusionModelWarning,
    WeakIdentificationWarning,
)
from dfsurvey.integration.balance import Balance, balance
from dfsurvey.integration.blend import blend
from dfsurvey.integration.check_inclusion import InclusionCheck, check_inclusion
from dfsurvey.integration.comparison import Comparison, compare
from dfsurvey.integration.plan import Plan, plan
from dfsurvey.integration.sensitivity import Sensitivity, sensitivity
from dfsurvey.integration.weights import svyweights
from dfsurvey.io import read_table
from dfsurvey.reporting.crosstab import Crosstab, svycrosstab
from dfsurvey.reporting.survey_table import SurveyTable
from dfsurvey.reporting.table_one import svysummary
from dfsurvey.results.combining import MIcombine, svychange
from dfsurvey.results.contrasts import svycontrast
from dfsurvey.results.hypothesis_tests import TestResult
from dfsurvey.results.result import SE, Result, coef, confint, deff, regTermTest, vcov
from dfsurvey.statistics.anova import anova
from dfsurvey.statistics.by import svyby
from dfsurvey.statistics.cox import svycoxph, svylogrank
from dfsurvey.statistics.degrees import degf
from dfsurvey.statistics.distributions import svyboxplot, svycdf, svyhist
from dfsurvey.statistics.glm import GLMResult, svyglm
from dfsurvey.statistics.inequality import svyarpr, svygini, svyqsr
from dfsurvey.statistics.likelihood import ModelResult
from dfsurvey.statistics.means import svymean, svyratio, svytotal
from dfsurvey.statistics.multinomial import svymultinom
from dfsurvey.statistics.ordinal import svyolr
from dfsurvey.statistics.predictive_margins import svypredmeans
from dfsurvey.statistics.proportions import svyciprop
from dfsurvey.statistics.quantiles import svyquantile
from dfsurvey.statistics.ranks import svyranktest
from dfsurvey.statistics.solve import svysolve
from dfsurvey.statistics.survival import SurvivalResult, svykm
from dfsurvey.statistics.tables import svychisq, svytable
from dfsurvey.statistics.ttest import svyttest
from dfsurvey.statistics.variances import VarianceResult, svyvar
from dfsurvey.weighting.adjustment import weights
from dfsurvey.weighting.calibration import calibrate, postStratify, rake, svystandardize
from dfsurvey.weighting.nonresponse import adjust_nonresponse
from dfsurvey.weighting.replicates import as_svrepdesign
from dfsurvey.weighting.trimming import trimWeights

if _typing.TYPE_CHECKING:
    from dfsurvey import simulation
else:

    def __getattr__(name: str) -> object:
        # Most analyses never simulate, so that package loads on first use.
        if name == "simulation":
            return _importlib.import_module("dfsurvey.simulation")
        raise AttributeError(f"module 'dfsurvey' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


__version__ = "0.1.0"

__all__ = [
    "SE",
    "Balance",
    "Comparison",
    "ConvergenceError",
    "Crosstab",
    "DFSurveyError",
    "DFSurveyWarning",
    "DualFrameDesign",
    "GLMResult",
    "InclusionCheck",
    "InclusionModelWarning",
    "MIcombine",
    "ModelResult",
    "Plan",
    "Result",
    "Sensitivity",
    "SurveyTable",
    "SurvivalResult",
    "TestResult",
    "VarianceResult",
    "WeakIdentificationWarning",
    "adjust_nonresponse",
    "anova",
    "as_svrepdesign",
    "balance",
    "blend",
    "calibrate",
    "check_inclusion",
    "coef",
    "compare",
    "confint",
    "datasets",
    "deff",
    "degf",
    "plan",
    "postStratify",
    "rake",
    "read_table",
    "regTermTest",
    "sensitivity",
    "simulation",
    "svrepdesign",
    "svyarpr",
    "svyboxplot",
    "svyby",
    "svycdf",
    "svychange",
    "svychisq",
    "svyciprop",
    "svycontrast",
    "svycoxph",
    "svycrosstab",
    "svydesign",
    "svygini",
    "svyglm",
    "svyhist",
    "svykm",
    "svylogrank",
    "svymean",
    "svymultinom",
    "svyolr",
    "svypredmeans",
    "svyqsr",
    "svyquantile",
    "svyranktest",
    "svyratio",
    "svysolve",
    "svystandardize",
    "svysummary",
    "svytable",
    "svytotal",
    "svyttest",
    "svyvar",
    "svyweights",
    "trimWeights",
    "vcov",
    "weights",
]
