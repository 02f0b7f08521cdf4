"""The public design class, and its constructors for one sample under R's names."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NoReturn

import numpy as np
lazy from matplotlib.axes import Axes

from dfsurvey.codes import ErrorCode
from dfsurvey.design.arguments import DesignOptions
from dfsurvey.design.construction import build_from_table
from dfsurvey.design.data import DesignData
from dfsurvey.design.derivation import subset_design, update_design
from dfsurvey.design.linkage.samples import build_from_nonprob, build_from_samples
from dfsurvey.design.summary import count_sample_sizes, format_headline, format_summary, plot_design
from dfsurvey.errors import DFSurveyError, Finding, build_unused_argument_finding, emit_findings
from dfsurvey.io.reader import to_pandas
from dfsurvey.r_spellings import resolve_argument_names


class DualFrameDesign:
    """A probability sample and a non-probability sample from one population.

    A design is checked when it is made and never changes. It does not alter `data`, and later
    changes to `data` do not reach it. A column argument is a column's name, ``"~name"``, or one
    value for each row.

    Parameters
    ----------
    data
        A pandas, Polars, Arrow or Dask table, or the path of a file. It holds one row for each
        unit of the population (the frame), or the sampled rows only. Parquet is streamed.
    in_prob, in_nonprob
        Yes/no columns: is the unit in the probability sample, in the non-probability sample?
    probs, weights
        The probability sample's inclusion probabilities, or their inverses. One of `probs`,
        `weights` and `fpc` is required; ``"~1"`` says that all are equal. Weights may be relative
        (scaled to mean one, say). A row of weight zero is outside the analysis, and its PSU stays
        in the design.
    inclusion
        The model for inclusion in the non-probability sample. It may contain the outcome.
    augment
        The variables that are known for the whole population.
    strata, ids, fpc, nest, lonely_psu
        As in R's ``svydesign``, and read on probability-sample rows only. Several stages are
        written ``"~ district + school"``, and crossed strata ``"~ interaction(region, size)"``.
    pps
        None for R's with-replacement variance, or ``"poisson"`` for Poisson sampling.
    repweights, rep_type, scale, rscales, rho, mse, combined_weights
        As in R's ``svrepdesign``. `repweights` is a list of columns, a regular expression that
        matches their names, or a matrix. `mse` is True by default for ``rep_type="ACS"`` only.
    frame_probs
        True if the probabilities are valid on every row. Otherwise values off the probability
        sample are ignored.
    population_size, totals
        For `data` that holds sampled rows only. `totals` maps a numeric column to its
        population total, and a categorical one to ``{level: count}``. Shares or percentages by
        level need `population_size`, or another variable's counts.
    rescale
        Whether to multiply the weights by the constant that makes them sum to `population_size`,
        or to the frame's size.
    nonprob_weights
        For `from_samples` with no link only: the panel's own weights, a column of `nonprob`.
    degf
        The design's degrees of freedom, where the survey's documentation states them.
    proxies
        For a linked register that measures an outcome in its own way: a mapping from the outcome
        to the register's column, such as ``{"wage": "wage_register"}``. `from_samples` also takes
        a list of names that both tables use, and calls the register's column ``wage_proxy``.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({
    ...     "survey": [1, 1, 1, 0, 0, 0], "panel": [1, 0, 0, 1, 0, 0], "p": 0.5,
    ...     "age": [23, 35, 47, 52, 61, 78], "income": [18, 41, 52, 47, None, None],
    ... })
    >>> design = DualFrameDesign(frame, in_prob="survey", in_nonprob="panel", probs="p")
    >>> design.population_size, design.n_prob, design.n_nonprob, design.n_overlap
    (6, 3, 2, 1)
    """

    _survey: DesignData

    def __init__(
        self,
        data: Any,
        *,
        in_prob: Any,
        in_nonprob: Any,
        probs: Any = None,
        weights: Any = None,
        inclusion: str | None = None,
        augment: str | None = None,
        strata: Any = None,
        ids: Any = None,
        fpc: Any = None,
        nest: bool = False,
        pps: str | None = None,
        lonely_psu: str = "fail",
        repweights: Any = None,
        rep_type: str | None = None,
        scale: float | None = None,
        rscales: Any = None,
        rho: float | None = None,
        mse: bool | None = None,
        combined_weights: bool = True,
        frame_probs: bool = False,
        population_size: float | None = None,
        totals: Mapping[str, Any] | None = None,
        rescale: bool = False,
        nonprob_weights: Any = None,
        degf: int | None = None,
        proxies: Mapping[str, str] | None = None,
    ) -> None:
        arguments = locals()
        options = DesignOptions(
            **{field.name: arguments[field.name] for field in fields(DesignOptions)}
        )
        self.__dict__["_survey"] = build_from_table(data, in_prob, in_nonprob, options)

    @classmethod
    def from_samples(
        cls,
        prob: Any,
        nonprob: Any,
        frame: Any = None,
        *,
        on: str | list[str] | None = None,
        overlap: Any = None,
        **design_arguments: Any,
    ) -> DualFrameDesign:
        """Make a design from separate tables.

        Parameters
        ----------
        prob, nonprob
            The probability sample and the non-probability sample, as tables or paths. For a panel
            on its own, `prob` is None, and `totals` or `frame` describes the population.
        frame
            One row for each unit of the population, if there is such a table.
        on
            The column or columns of a key that links the tables. The frame's columns are then
            joined to the samples.
        overlap
            Where there is no key, a yes/no column of `prob` that marks the units that are also
            in `nonprob`. With neither, only methods that need no overlap can run.
        **design_arguments
            Any argument of `DualFrameDesign` but the two indicators. Arrays go with `prob`.

        Examples
        --------
        >>> import pandas as pd
        >>> survey = pd.DataFrame({"id": [7, 12, 31], "p": 0.1, "income": [18, 41, 52]})
        >>> panel = pd.DataFrame({"id": ["007", "044"], "income": [18, 47]})
        >>> DualFrameDesign.from_samples(survey, panel, on="id", probs="p").n_overlap
        1
        """
        DesignOptions.require_known_names(design_arguments, "`from_samples`")
        if prob is None:
            arguments = {"on": on, "overlap": overlap, **design_arguments}
            return wrap_design_data(build_from_nonprob(nonprob, frame, arguments))
        options = DesignOptions(**design_arguments)
        return wrap_design_data(build_from_samples(prob, nonprob, frame, on, overlap, options))

    @property
    def population_size(self) -> float | None:
        """The number of units in the population, or None if it is unknown."""
        size = self._survey.sample.population_size
        return int(size) if size is not None and size.is_integer() else size

    @property
    def n_prob(self) -> int:
        """The size of the probability sample, less any rows of weight zero. A subset keeps it."""
        return count_sample_sizes(self._survey.sample).prob

    @property
    def n_nonprob(self) -> int:
        """The size of the non-probability sample, the overlap included."""
        return count_sample_sizes(self._survey.sample).nonprob

    @property
    def n_overlap(self) -> int | None:
        """The number of units in both samples, or None if the samples are not linked."""
        return count_sample_sizes(self._survey.sample).overlap

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The findings from building or adjusting the design. The summary shows them too."""
        return self._survey.findings

    def subset(self, condition: Any) -> DualFrameDesign:
        """Restrict analyses to a domain, keeping the whole design for the variance.

        Parameters
        ----------
        condition
            A query such as ``"age >= 65 and region == 'west'"``, or a mask with one value for
            each row of the table. Rows that missing values leave undecided are outside the
            domain, with a warning.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"a": [1, 1, 0, 0], "b": [0, 1, 1, 0], "age": [30, 70, 80, 50]})
        >>> design = DualFrameDesign(frame, in_prob="a", in_nonprob="b", probs=0.5)
        >>> design.subset("age >= 65")
        Dual-frame design: ...
        Domain: age >= 65: 1 probability and 2 non-probability units, 1 in both
        """
        return wrap_design_data(subset_design(self._survey, condition))

    def update(self, /, **columns: Any) -> DualFrameDesign:
        """Return a design with columns added or replaced.

        Parameters
        ----------
        **columns
            Each is an expression such as ``"log(income)"``, a function of the table, one value
            for each row, or a number. Later ones may use earlier ones.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"a": [1, 1, 0, 0], "b": [0, 1, 1, 0], "age": [30, 70, 80, 50]})
        >>> design = DualFrameDesign(frame, in_prob="a", in_nonprob="b", probs=0.5)
        >>> design.update(senior="age >= 65", months=lambda data: 12 * data.age).subset("senior")
        Dual-frame design: ...
        Domain: senior: 1 probability and 2 non-probability units, 1 in both
        """
        return wrap_design_data(update_design(self._survey, columns))

    def summary(self) -> str:
        """Describe the membership of the two samples, the sampling design and the formulas."""
        return format_summary(self._survey)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the overlap of the samples above a histogram of the design weights.

        Parameters
        ----------
        ax
            The axes for the histogram; a new figure by default. They are returned.
        """
        return plot_design(self._survey, ax)

    def __repr__(self) -> str:
        return format_headline(self._survey)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A design is immutable. Use `update` or `subset`, or make a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)


def wrap_design_data(design_data: DesignData) -> DualFrameDesign:
    """Wrap `design_data` in a `DualFrameDesign` without validating it again."""
    design = object.__new__(DualFrameDesign)
    design.__dict__["_survey"] = design_data
    return design


def get_design_data(design: object) -> DesignData:
    """Return the `DesignData` of `design`, and raise if it is not a `DualFrameDesign`."""
    if not isinstance(design, DualFrameDesign):
        raise DFSurveyError(
            f"`design` must be a DualFrameDesign, not {type(design).__name__}. Make one with "
            "svydesign() or DualFrameDesign(), and check the order of the arguments: the formula "
            'comes first and the design after it, as in svymean("~ y", design).',
            code=ErrorCode.INVALID_TYPE,
        )
    return design._survey


def svydesign(data: Any = None, **design_arguments: Any) -> DualFrameDesign:
    """Describe one probability sample. Its analyses use method P, which is R's.

    Parameters
    ----------
    data
        The sample's rows, as a table or the path of a file.
    **design_arguments
        Any argument of `DualFrameDesign` but the two indicators: `ids`, `strata`, `weights` or
        `probs`, `fpc`, `nest`, `lonely_psu` and so on. `ids` may be left out if there are no
        clusters, and ``weights="~1"`` says that all weights are equal.

    Returns
    -------
    DualFrameDesign
        With no non-probability sample.

    See Also
    --------
    svrepdesign : For a sample that comes with replicate weights.
    calibrate, postStratify, rake, trimWeights, adjust_nonresponse : Adjust its weights.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> rows = dfs.datasets.wage_survey().query("in_prob")
    >>> dfs.svydesign(data=rows, ids="~1", strata="~region", probs="~pi_p")
    Survey design: 992 units
    Sampling:           stratified sample (4 strata), with replacement
    """
    return _build_one_sample_design(data, design_arguments, "`svydesign`")


def svrepdesign(
    data: Any = None, *, repweights: Any, type: str | None = None, **design_arguments: Any
) -> DualFrameDesign:
    """Describe one probability sample that comes with replicate weights.

    Parameters
    ----------
    data
        The sample's rows, as a table or the path of a file.
    repweights
        The replicate weights: a list of columns, a regular expression for their names, or a matrix.
    type
        How they were made: ``"BRR"``, ``"Fay"``, ``"JK1"``, ``"JK2"``, ``"JKn"``, ``"bootstrap"``,
        ``"ACS"``, ``"successive-difference"`` or ``"other"``.
    **design_arguments
        `weights`, and any of `scale`, `rscales`, `rho`, `mse`, `combined_weights`, `degf` and the
        other arguments of `DualFrameDesign`. BRR and Fay can do without `weights`, which are
        then the mean of the replicates.

    Returns
    -------
    DualFrameDesign
        With no non-probability sample.

    See Also
    --------
    as_svrepdesign : Makes replicates from strata and clusters.

    Examples
    --------
    >>> import pandas as pd
    >>> import dfsurvey as dfs
    >>> rows = pd.DataFrame({"w": 2, "r1": [0, 3, 3], "r2": [3, 0, 3], "r3": [3, 3, 0]})
    >>> dfs.svrepdesign(data=rows, weights="w", repweights="r[0-9]+", type="JK1")
    Survey design: 3 units
    Sampling:           sample with 3 replicate weights (JK1)
    """
    arguments = {"repweights": repweights, "rep_type": type, **design_arguments}
    if arguments["rep_type"] is None and arguments.get("scale") is None:
        raise DFSurveyError(
            "`svrepdesign` needs `type`, because the variance formula depends on how the "
            'replicates were made. The documentation says which, such as "BRR", "JK1" or "ACS".',
            code=ErrorCode.MISSING_ARGUMENT,
        )
    return _build_one_sample_design(data, arguments, "`svrepdesign`")


def _build_one_sample_design(
    data: Any, keywords: dict[str, Any], function_name: str
) -> DualFrameDesign:
    """Build a design in which every row of `data` is in the probability sample."""
    if data is None or (isinstance(data, str) and data.lstrip().startswith("~")):
        raise DFSurveyError(
            f"{function_name} takes the table first, and the rest by name: data=table, "
            'weights="~w", ….',
            code=ErrorCode.MISSING_ARGUMENT,
        )
    arguments = resolve_argument_names(keywords, "design")
    DesignOptions.require_known_names(arguments, function_name)
    for name in ("inclusion", "frame_probs"):
        if arguments.get(name):
            emit_findings(
                build_unused_argument_finding(
                    name, f"{function_name} has no non-probability sample"
                )
            )
    table = to_pandas(data, "data")
    in_prob = np.ones(len(table), dtype=bool)
    return wrap_design_data(
        build_from_table(table, in_prob, ~in_prob, DesignOptions(**arguments), True)
    )
