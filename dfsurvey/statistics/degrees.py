"""The design's degrees of freedom."""

from dfsurvey.design import DualFrameDesign
from dfsurvey.design.design import get_design_data


def degf(design: DualFrameDesign) -> int:
    """Return the degrees of freedom of the probability sample's design, as R counts them.

    Parameters
    ----------
    design : DualFrameDesign
        For a subset, only the strata and clusters that hold a row of the domain count.

    Returns
    -------
    int
        The number of primary sampling units less the number of strata, or the rank of the
        replicate weights less one.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign(
    ...     dfs.datasets.wage_survey(), in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p"
    ... )
    >>> dfs.degf(design) == design.n_prob - 1
    True
    """
    design_data = get_design_data(design)
    domain = design_data.domain
    in_domain = None if domain is None else domain.mask[design_data.sample.in_prob]
    return design_data.sampling.compute_degf(in_domain)
