# Writes reference.json: R's fits, and what R's survey package derives from them.
# Run in this folder: Rscript reference.R
suppressMessages(library(survey))
data(api)
design <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)

array <- function(x) paste0("[", paste(sprintf("%.17g", x), collapse = ", "), "]")
out <- list()
keep <- function(name, x) out[[name]] <<- array(as.vector(x))
keep_fit <- function(name, fit) {
  keep(paste0(name, "_coef"), coef(fit))
  keep(paste0(name, "_vcov"), vcov(fit))
}

means <- svymean(~api00 + api99, design)
keep_fit("means", means)
keep("means_confint", confint(means, level = 0.9))
keep("means_confint_t", confint(means, df = degf(design)))
keep_fit("linear", svycontrast(means, list(c(1, -1), c(0.5, 0.5))))
smooth <- svycontrast(means, list(a = quote(api00 / api99), b = quote(log(api00) - sqrt(api99))))
keep_fit("smooth", smooth)

fit <- svyglm(sch.wide ~ ell * stype + offset(meals / 100), design, family = quasibinomial())
keep_fit("glm", fit)
keep("glm_df", fit$df.residual)
keep("glm_pvalues", coef(summary(fit))[, 4])
keep("glm_confint", confint(fit))
keep("glm_contrast_confint", confint(svycontrast(fit, c(0, 0, 1, -1, 0, 0))))
wald <- function(test) c(test$Ftest, test$df, test$ddf, test$p)
keep("wald_stype", wald(regTermTest(fit, ~stype)))
keep("wald_both", wald(regTermTest(fit, ~ell + stype)))
keep("wald_interaction", wald(regTermTest(fit, ~stype:ell)))
keep("wald_df", wald(regTermTest(fit, ~stype, df = 30)))
keep("wald_chisq", with(regTermTest(fit, ~stype, df = Inf), c(chisq, df, p)))

# The offset is zero on these rows.
new <- data.frame(ell = c(5, 20, 60), stype = c("E", "H", "M"), meals = 0)
for (type in c("link", "response")) {
  predicted <- predict(fit, new, type = type)
  keep(paste0("predict_", type), c(coef(predicted), SE(predicted)))
}

lines <- paste0('  "', names(out), '": ', unlist(out), collapse = ",\n")
writeLines(c("{", lines, "}"), "reference.json")
