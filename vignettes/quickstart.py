"""Estimate a mean and a regression from two samples, and hold them against the truth.

Run it with ``python vignettes/quickstart.py``. It needs none of dfsurvey's extras.
"""

import numpy as np
import pandas as pd

import dfsurvey as dfs

METHODS = ["P", "P-AUG", "Eff-sub", "Eff-sieve"]

population = dfs.datasets.cps1988()  # every wage, which an analyst would not have
frame = dfs.datasets.wage_survey()  # the same men, with wages for the sampled ones only

design = dfs.DualFrameDesign(
    frame,
    in_prob="in_prob",
    in_nonprob="in_nonprob",
    probs="pi_p",
    pps="poisson",  # how the probability sample was drawn
    inclusion="~ log(wage) + education + smsa",  # what joining the other sample depends on
    augment="~ education + experience + smsa + region",  # known for everyone
)

print(f"""\
The population is real: {len(population):,} men in the March 1988 US Current Population Survey.
The samples are not. We drew them, so that each estimate can be held against the truth:
a probability sample of {design.n_prob:,} and a self-selected sample of {design.n_nonprob:,}, \
with {design.n_overlap:,} men in both.

  P          the probability sample alone, as in R's survey package
  P-AUG      adds what the frame knows about everyone
  Eff-sub    adds the self-selected sample, with no model of who joins it (the default)
  Eff-sieve  adds a model of who joins it, which must be right
""")

means = {method: dfs.svymean("~ wage", design, method=method) for method in METHODS}
print("Mean weekly wage, in dollars (standard error)")
print(f"{'Truth':<10} {population['wage'].mean():.1f}")
for method, mean in means.items():
    print(f"{method:<10} {mean.params['wage']:.1f} ({mean.bse['wage']:.1f})")
plain_mean = frame.loc[frame["in_nonprob"], "wage"].mean()
print(f"The self-selected sample's plain mean is {plain_mean:.1f}: the well paid join more often.")
print("How near an estimate falls in one draw is partly luck, so compare the standard errors.")

formula = "log(wage) ~ education + experience"
regressors = np.column_stack([np.ones(len(population)), population[["education", "experience"]]])
truth = np.linalg.lstsq(regressors, np.log(population["wage"]), rcond=None)[0]
columns = {"Truth": [f"{value:.4f}" for value in truth]}
for method in METHODS:
    fit = dfs.svyglm(formula, design, method=method).tidy()
    columns[method] = [f"{row.estimate:.4f} ({row.std_error:.4f})" for row in fit.itertuples()]
print(f"\nCoefficients of {formula} (standard error)")
print(pd.DataFrame(columns, index=list(fit["term"])).to_string())

print("\nEvery result has a summary. This is Eff-sieve's, for the mean wage.\n")
print(means["Eff-sieve"].summary())
