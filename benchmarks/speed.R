# Prints the seconds that R's survey takes for the stratified mean and logistic regression of
# speed.py, each with the construction of its design.
suppressMessages(library(survey))
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1], colClasses = "numeric")
design <- function() svydesign(ids = ~1, strata = ~stratum, weights = ~w, data = rows)
seconds <- function(work) system.time(work)[["elapsed"]]
cat(
  seconds(SE(svymean(~y, design()))),
  seconds(SE(svyglm(event ~ x1 + x2 + x3, design(), family = quasibinomial()))),
  "\n"
)
