# The R side of 02_coming_from_r.ipynb, which prints the transcript one section at a time.
# To remake the transcript and the two CSV files, run this in the folder that holds it:
#   R --vanilla --quiet < session.R > session.Rout

## setup
suppressPackageStartupMessages(library(survey))
cat(R.version.string, "with survey", format(packageVersion("survey")), "\n")
data(api)
columns <- c("snum", "stype", "api00", "api99", "meals", "ell", "awards", "pw", "fpc")
write.csv(apistrat[columns], "apistrat.csv", row.names = FALSE)

## design
design <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat)
degf(design)

## means
(means <- svymean(~api00 + awards, design))
confint(means)

## ratio
(ratio <- svyratio(~api00, ~api99, design))

## quantiles
svyquantile(~api00, design, c(0.25, 0.5, 0.75))

## domains
svymean(~api00, subset(design, meals > 50))
(by_type <- svyby(~api00, ~stype, design, svymean, covmat = TRUE))
svycontrast(by_type, c(E = 1, H = -1))

## regression
fit <- svyglm(api00 ~ meals + ell + stype, design)
round(coef(summary(fit)), 4)
regTermTest(fit, ~stype)

## table
svychisq(~stype + awards, design)

## digits
results <- list(means, ratio, by_type, fit)
estimate <- unlist(lapply(results, coef))
std_error <- unlist(lapply(results, SE))
write.csv(data.frame(term = names(estimate), estimate, std_error), "digits.csv", row.names = FALSE)

## logistic
logistic <- svyglm(awards ~ meals + stype, design, family = quasibinomial())
round(coef(summary(logistic)), 4)

## clusters
sort(unique(apiclus1$dnum))
svymean(~api00, svydesign(~dnum, fpc = ~fpc, data = apiclus1))

## end
