# Reference values from R's survey package, for tests/public/statistics/test_models_against_r.py.
#
#     cd tests/reference && Rscript make_models.R
#
# Needs the packages survey, survival, nnet and jsonlite. It reads the samples that make_reference.R
# wrote, and writes models.json. The fits run to a tight tolerance, so that R's own convergence does
# not hide a difference.

suppressPackageStartupMessages({
  library(survey)
  library(jsonlite)
})
data(api)

# The schools have no survival times, so some are made: `time` has few ties and `coarse` has many.
schools <- function(name) {
  transform(merge(read.csv(paste0(name, ".csv")), apipop, by = "snum"),
    time = api00 - 300, coarse = api00 %/% 50, entry = (api00 - 300) * (snum %% 5) / 8,
    status = as.integer(snum %% 4 > 0), band = factor((api00 > 580) + (api00 > 660) + (api00 > 740))
  )
}
staged <- transform(schools("apiclus2"), half = dnum %% 2)
staged <- transform(staged, districts = ifelse(half == 0, 380, 377))
designs <- list(
  apistrat = svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = schools("apistrat")),
  apiclus1 = svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = schools("apiclus1")),
  apiclus2 = svydesign(~ dnum + snum, fpc = ~ fpc1 + fpc2, data = schools("apiclus2")),
  staged = svydesign(~ dnum + snum, strata = ~half, fpc = ~ districts + fpc2, data = staged)
)
designs$jackknife <- suppressWarnings(as.svrepdesign(designs$apiclus1))
designs$calibrated <- calibrate(designs$apistrat, ~api99, c(6194, 3914069))
designs$subset <- subset(designs$staged, meals > 10)

estimates <- function(fit) list(estimate = coef(fit), covariance = as.vector(vcov(fit)))
test <- function(statistic, df, p) list(statistic = statistic, df = df, pvalue = p)
tight <- list(epsilon = 1e-14, maxit = 100)
glm_of <- function(formula, family) {
  call <- bquote(svyglm(.(formula), design = design, family = .(substitute(family)), control = tight))
  eval(call, globalenv())
}
cox_of <- function(formula) eval(bquote(svycoxph(.(formula), design = design)), globalenv())
# svycoxph fails on this replicate design, so coxph is run on each replicate. A row that is left
# out keeps a trace of weight, since Efron's rule counts the tied rows.
cox_estimates <- function(formula) {
  if (!inherits(design, "svyrep.design")) return(estimates(cox_of(formula)))
  estimates(withReplicates(design, function(w, data) {
    coef(do.call(coxph, list(formula, data, weights = w + 1e-12, robust = FALSE)))
  }))
}
olr_of <- function(link) {
  # R differences the gradient for its Hessian, and its default step is too long for 1e-6.
  control <- list(reltol = 1e-16, maxit = 5000, ndeps = rep(1e-5, 5))
  estimates(svyolr(band ~ I(ell / 20) + awards, design, method = link, control = control))
}
polr_of <- function(link) {
  estimates(withReplicates(design, function(w, data) {
    data$w <- w / mean(w)
    fit <- MASS::polr(band ~ I(ell / 20) + awards, data, weights = w, method = link,
      start = c(0, 0, -1, 0, 1), control = list(reltol = 1e-16, maxit = 5000))
    c(coef(fit), fit$zeta)
  }))
}
margins <- function(fit, group, ...) {
  found <- svypredmeans(fit, group, ...)
  order <- order(names(coef(found)))
  list(estimate = coef(found)[order], covariance = as.vector(vcov(found)[order, order]))
}
likelihood_ratio <- function(small, large) {
  found <- anova(small, large)
  test(found$chisq / mean(found$lambda), c(found$df, found$ddf), found$p)
}
ranks <- function(formula, kind) {
  found <- svyranktest(formula, design, test = kind)
  if (is.null(found$ddf)) {
    return(c(test(found$statistic, found$parameter, found$p.value), estimate = unname(found$estimate)))
  }
  test(found$parameter / found$statistic, c(found$statistic, found$ddf), found$p.value)
}
logrank <- function(formula, ...) {
  found <- tail(unlist(svylogrank(formula, design, ...)), 2)
  list(statistic = found[[1]], pvalue = found[[2]])
}

# survey has no multinomial model. This is nnet's, on each replicate; or without replicates, with
# each weight moved by 1% in turn, which gives the linearisation.
multinomial <- function(w, data) {
  data$w <- w / mean(w)
  fit <- nnet::multinom(band ~ I(ell / 20), data, weights = w,
    trace = FALSE, reltol = 1e-16, abstol = 0, maxit = 5000)
  as.vector(t(coef(fit)))
}
multinomial_of <- function() {
  if (inherits(design, "svyrep.design")) {
    return(estimates(withReplicates(design, multinomial)))
  }
  w <- weights(design)
  data <- model.frame(design)
  change <- function(row, by) multinomial(replace(w, row, w[row] * (1 + by)), data)
  influence <- t(sapply(seq_along(w), function(row) (change(row, 0.01) - change(row, -0.01)) / 0.02))
  list(estimate = multinomial(w, data), covariance = as.vector(vcov(svytotal(influence / w, design))))
}

# With se = TRUE, svykm changes to the Nelson-Aalen estimator. So the product-limit curve is from
# se = FALSE, and its covariance is the design's, of the survival package's influence values.
times <- c(200, 300, 400)
curve_at <- function(curve) curve$surv[findInterval(times, curve$time)]
by_award <- function(w, data, figure) {
  lapply(c("No", "Yes"), function(level) {
    own <- data$awards == level & w > 0
    arguments <- list(Surv(time, status) ~ 1, data[own, ], weights = w[own], model = TRUE)
    figure(do.call(survfit, arguments), own)
  })
}
curves <- function() {
  if (inherits(design, "svyrep.design")) {
    heights <- function(w, data) unlist(by_award(w, data, function(fit, own) curve_at(fit)))
    return(estimates(withReplicates(design, heights)))
  }
  influence <- by_award(weights(design), model.frame(design), function(fit, own) {
    replace(matrix(0, length(own), 3), own, residuals(fit, times, weighted = FALSE))
  })
  list(
    estimate = unlist(lapply(svykm(Surv(time, status) ~ awards, design), curve_at)),
    covariance = as.vector(vcov(svytotal(do.call(cbind, influence), design)))
  )
}

cases <- alist(
  variance = estimates(svyvar(~api00, design)),
  covariance = list(matrix = as.vector(as.matrix(svyvar(~ api00 + ell + meals, design)))),
  margins = margins(glm_of(api00 ~ ell, gaussian), ~stype),
  margins_logit = margins(glm_of(I(api00 > 650) ~ ell, quasibinomial), ~awards),
  margins_at = margins(glm_of(api.stu ~ ell, quasipoisson), ~meals, predictat = c(20, 50)),
  aic = list(aic = AIC(glm_of(api00 ~ ell + stype, gaussian))[["AIC"]]),
  aic_logit = list(aic = AIC(glm_of(I(api00 > 650) ~ ell + stype, quasibinomial))[["AIC"]]),
  aic_poisson = list(aic = AIC(glm_of(api.stu ~ ell, quasipoisson))[["AIC"]]),
  anova = likelihood_ratio(glm_of(growth ~ ell, gaussian), glm_of(growth ~ ell + stype, gaussian)),
  anova_one = likelihood_ratio(
    glm_of(I(api00 > 650) ~ ell, quasibinomial), glm_of(I(api00 > 650) ~ ell + awards, quasibinomial)),
  anova_poly = likelihood_ratio(glm_of(growth ~ ell, gaussian), glm_of(growth ~ poly(ell, 3), gaussian)),
  anova_cox = likelihood_ratio(
    cox_of(Surv(time, status) ~ ell), cox_of(Surv(time, status) ~ ell + stype)),
  wilcoxon = ranks(growth ~ awards, "wilcoxon"),
  waerden = ranks(ell ~ awards, "vanderWaerden"),
  median = ranks(ell ~ awards, "median"),
  kruskal = ranks(ell ~ stype, "KruskalWallis"),
  olr = olr_of("logistic"),
  olr_probit = olr_of("probit"),
  olr_loglog = olr_of("cloglog"),  # What svyolr calls so is the log-log link.
  olr_cloglog = polr_of("cloglog"),
  multinom = multinomial_of(),
  cox = cox_estimates(Surv(time, status) ~ ell + stype),
  cox_ties = cox_estimates(Surv(coarse, status) ~ ell + awards),
  cox_strata = cox_estimates(Surv(entry, time, status) ~ ell + offset(meals / 100) + strata(awards)),
  km = curves(),
  logrank = logrank(Surv(time, status) ~ awards),
  logrank_ties = logrank(Surv(coarse, status) ~ stype),
  logrank_score = logrank(Surv(coarse, status) ~ stype, method = "score"),
  logrank_rho = logrank(Surv(time, status) ~ awards, rho = 1)
)

# Left out where survey 4.5 fails, or contradicts itself. With replicates, svyolr's other links and
# the score test are far from their linearised versions, and anova of poly(ell, 3) differs from that
# of the same model written as powers. The complementary log-log link is polr's, on replicates only.
left_out <- c(
  paste("jackknife", c("anova_poly", "anova_cox", "olr_probit", "olr_loglog", "logrank_score")),
  paste(setdiff(names(designs), "jackknife"), "olr_cloglog"), "apiclus1 anova_cox"
)
answers <- list()
for (name in names(designs)) {
  design <- designs[[name]]
  for (case in names(cases)) {
    if (!paste(name, case) %in% left_out) {
      answers[[paste(name, case)]] <- lapply(suppressWarnings(eval(cases[[case]])), as.numeric)
    }
  }
}
lines <- sprintf('"%s": %s', names(answers), sapply(answers, toJSON, digits = I(11)))
version <- sprintf('{"survey": "%s", "cases": {', packageVersion("survey"))
writeLines(c(version, paste(lines, collapse = ",\n"), "}}"), "models.json")
