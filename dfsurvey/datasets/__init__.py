"""Real populations for teaching and testing, and samples drawn from them."""

from importlib import resources

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode
from dfsurvey.errors import DFSurveyError
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.special import expit

__all__ = ["api", "cps1988", "wage_samples", "wage_survey"]

_EXPECTED_SAMPLE_SIZE = 1000  # The size of a typical poll.
_REGION_RATE = {"northeast": 1.0, "midwest": 1.25, "south": 1.5, "west": 1.75}
_SMSA_RATE = {"yes": 1.0, "no": 2.0}


def cps1988() -> pd.DataFrame:
    """Return the wages of 28,155 men in the March 1988 US Current Population Survey.

    Treat the table as a population: its mean weekly wage, 603.7268, is then the truth for any
    sample drawn from it.

    Returns
    -------
    pandas.DataFrame
        A new table on each call, with one row for each man.

        - ``wage``: dollars a week.
        - ``education``: years of schooling.
        - ``experience``: years of potential work experience, age - education - 6, which can
          be negative.
        - ``ethnicity``: ``"cauc"`` or ``"afam"`` (African-American).
        - ``smsa``: ``"yes"`` if he lives in a metropolitan area, else ``"no"``.
        - ``region``: ``"midwest"``, ``"northeast"``, ``"south"`` or ``"west"``.
        - ``parttime``: ``"yes"`` or ``"no"``.

    Notes
    -----
    Source: US Census Bureau; extract by Bierens and Ginther (2001), as ``CPS1988`` in R's AER
    package.

    Examples
    --------
    >>> from dfsurvey import datasets
    >>> men = datasets.cps1988()
    >>> print(len(men), round(men["wage"].mean(), 4))
    28155 603.7268
    """
    return _read_bundled_csv("cps1988.csv.gz")


def api() -> pd.DataFrame:
    """Return the Academic Performance Index for 2000 of 6,194 California schools.

    These are all the state's schools with at least 100 students: the population from which
    R's ``apistrat``, ``apiclus1`` and ``apiclus2`` were drawn.

    Returns
    -------
    pandas.DataFrame
        A new table on each call, with one row for each school and R's 37 columns under R's
        names. Several have missing values, ``enroll`` among them. Those most used are:

        - ``cds``: the school's code, as text with its leading zeros; ``snum``: its number.
        - ``dnum``, ``cnum``: the numbers of its district and county.
        - ``stype``: ``"E"``, ``"M"`` or ``"H"``, for elementary, middle or high school.
        - ``api00``, ``api99``: the index in 2000 and in 1999.
        - ``sch.wide``: ``"Yes"`` if the school met its growth target, else ``"No"``.
        - ``meals``, ``ell``, ``mobility``: percentages of students who qualify for subsidised
          meals, who are learning English, and who are new to the school.
        - ``enroll``, ``api.stu``: the numbers of students enrolled and tested.

    Notes
    -----
    Source: California Department of Education, as ``apipop`` in R's survey package.

    Examples
    --------
    >>> from dfsurvey import datasets
    >>> datasets.api()[["cds", "stype", "api00"]].head(2)
                  cds stype  api00
    0  01611190130229     H    731
    1  01611190132878     H    622
    """
    return _read_bundled_csv("apipop.csv.gz", cds=str)


def _read_bundled_csv(file_name: str, **dtypes: type) -> pd.DataFrame:
    """Read the bundled gzipped CSV `file_name`, with the column types `dtypes`."""
    with resources.files("dfsurvey.datasets").joinpath(file_name).open("rb") as file:
        return pd.read_csv(file, compression="gzip", dtype=dtypes)


def wage_survey(seed: int = 1988) -> pd.DataFrame:
    """Return a frame of 28,155 men, with a probability sample and a self-selected one.

    The population, :func:`cps1988`, is real. The two samples are not: this function draws
    them, independently of each other, so that estimates can be compared with the true mean
    wage, 603.7268.

    Parameters
    ----------
    seed : int, default 1988
        Another seed draws both samples again. A seed gives the same samples under every
        version of NumPy.

    Returns
    -------
    pandas.DataFrame
        A new table on each call: the columns of :func:`cps1988`, with ``wage`` missing for the
        men in neither sample, and

        - ``in_prob``: True in the probability sample, of about 1,000.
        - ``in_nonprob``: True in the self-selected sample, of about 4,000.
        - ``pi_p``: the inclusion probability on the probability sample, and missing elsewhere.

    Notes
    -----
    The probability sample is a Poisson sample of expected size 1,000. A man's probability is
    proportional to 1, 1.25, 1.5 or 1.75 in the northeast, midwest, south or west, and is doubled
    outside metropolitan areas, so the largest is 3.5 times the smallest.

    Each man is included in the self-selected sample independently, with log odds::

        -8.53 + 0.8 * log(wage) + 0.1 * education + 0.4 * (smsa == "yes")

    The correct inclusion model is thus ``"~ log(wage) + education + smsa"``. Because inclusion
    depends on the wage itself, this sample's unweighted mean is far too high, and weighting it on
    frame variables alone does not remove the bias.

    Source of the population: US Census Bureau; extract by Bierens and Ginther (2001), as
    ``CPS1988`` in R's AER package.

    Examples
    --------
    >>> from dfsurvey import datasets
    >>> frame = datasets.wage_survey()
    >>> frame[["in_prob", "in_nonprob"]].sum().to_dict()
    {'in_prob': 992, 'in_nonprob': 4032}
    >>> print(round(frame.loc[frame["in_nonprob"], "wage"].mean()))
    837
    """
    population = cps1988()
    design_probs = _compute_design_probs(population)
    log_odds = (
        -8.53
        + 0.8 * np.log(population["wage"])
        + 0.1 * population["education"]
        + 0.4 * (population["smsa"] == "yes")
    )
    prob_uniforms, nonprob_uniforms = _draw_uniforms(seed, (2, len(population)))
    in_prob = prob_uniforms < design_probs
    in_nonprob = nonprob_uniforms < expit(log_odds.to_numpy())
    return population.assign(
        wage=population["wage"].where(in_prob | in_nonprob),
        in_prob=in_prob,
        in_nonprob=in_nonprob,
        pi_p=np.where(in_prob, design_probs, np.nan),
    )


def wage_samples(seed: int = 1988) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a survey and an opt-in panel that cannot be linked, as public files come.

    The population, :func:`cps1988`, is real, so every estimate can be compared with the truth.
    This function draws the samples. They have no identifier, the survey's weights average one,
    both have missing values, and the panel's bias differs from group to group.

    Parameters
    ----------
    seed : int, default 1988
        Another seed draws both samples again.

    Returns
    -------
    survey : pandas.DataFrame
        About 1,000 men, with the columns of :func:`cps1988`, a ``stratum`` and a ``weight``.
        ``education`` is missing for about 3% of them, and ``wage`` for 2%.
    panel : pandas.DataFrame
        About 2,400 men, with the columns of :func:`cps1988`. ``experience`` is missing for about
        2% of them, and ``wage`` for 8%.

    Notes
    -----
    The survey is drawn as in :func:`wage_survey`, and its strata are the regions' metropolitan
    and other areas. Values go missing completely at random. With z = log(wage) − 6.2, each man
    is included in the panel independently, with log odds::

        -4.1 + 0.1 * education + 0.4 * (smsa == "yes") + z * slope

    The slope is 0.5, plus 0.25 in the south and less 0.15 in the west. So high earners are too
    common in the panel, and more so in some regions than in others.

    Examples
    --------
    >>> from dfsurvey import datasets
    >>> survey, panel = datasets.wage_samples()
    >>> round(float(survey["weight"].mean()), 3), list(survey.columns[-2:])
    (1.0, ['stratum', 'weight'])
    """
    population = cps1988()
    design_probs = _compute_design_probs(population)
    slope = 0.5 + 0.25 * (population["region"] == "south") - 0.15 * (population["region"] == "west")
    log_odds = -4.1 + 0.1 * population["education"] + 0.4 * (population["smsa"] == "yes")
    log_odds += slope * (np.log(population["wage"]) - 6.2)
    prob_uniforms, nonprob_uniforms, *missing_uniforms = _draw_uniforms(seed, (6, len(population)))
    survey = population.assign(
        education=population["education"].mask(missing_uniforms[0] < 0.03),
        wage=population["wage"].mask(missing_uniforms[1] < 0.02),
        stratum=population.groupby(["region", "smsa"], observed=True).ngroup() + 1,
        weight=1 / design_probs,
    )[prob_uniforms < design_probs]
    panel = population.assign(
        experience=population["experience"].mask(missing_uniforms[2] < 0.02),
        wage=population["wage"].mask(missing_uniforms[3] < 0.08),
    )[nonprob_uniforms < expit(log_odds.to_numpy())]
    survey = survey.assign(weight=(survey["weight"] / survey["weight"].mean()).round(4))
    return survey.reset_index(drop=True), panel.reset_index(drop=True)


def _compute_design_probs(population: pd.DataFrame) -> FloatArray:
    """Return the probability sample's inclusion probability for each row of `population`."""
    relative_rates = (
        population["region"].map(_REGION_RATE) * population["smsa"].map(_SMSA_RATE)
    ).to_numpy(float)
    return _EXPECTED_SAMPLE_SIZE * relative_rates / relative_rates.sum()


def _draw_uniforms(seed: int, shape: tuple[int, int]) -> FloatArray:
    """Return uniform numbers of `shape` for `seed`, identical under every NumPy version."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise DFSurveyError(
            f"`seed` must be a non-negative integer; got {seed!r}.", code=ErrorCode.INVALID_VALUE
        )
    # NumPy promises a fixed stream for a bit generator, but not for Generator's methods.
    return (np.random.PCG64(seed).random_raw(shape) >> np.uint64(11)) * 2.0**-53


def __dir__() -> list[str]:
    """List only the public names."""
    return list(__all__)
