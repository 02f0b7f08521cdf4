# Reference values from R's survey package, for tests/test_against_r.py and
# tests/core/test_variance.py.
#
#     cd tests/reference && Rscript make_reference.R
#
# Needs the packages survey and jsonlite (Debian: r-cran-survey, r-cran-jsonlite). It writes the
# samples (*.csv) and reference.json, which records the versions used. Each design and each case
# is stored with its arguments, spelled as dfsurvey spells them, so a line added here is a test.

suppressPackageStartupMessages({
  library(survey)
  library(jsonlite)
})
data(api)
set.seed(1)
tables <- list()

# ---- Samples of California schools -------------------------------------------------------------

# Only the school number and the design columns are saved. The tests find the rest in the
# population, so R must analyse the population's values too.
school_sample <- function(name, sample, columns) {
  saved <- sample[order(sample$snum), c("snum", columns)]
  write.csv(saved, paste0(name, ".csv"), row.names = FALSE)
  tables[[name]] <<- merge(read.csv(paste0(name, ".csv")), apipop, by = "snum")
  stopifnot(identical(tables[[name]]$api00, sample$api00[order(sample$snum)]))
}
school_sample("apistrat", apistrat, c("pw", "fpc"))
school_sample("apiclus1", apiclus1, c("pw", "fpc"))
school_sample("apiclus2", apiclus2, c("pw", "fpc1", "fpc2"))

# A Poisson sample with probability proportional to size, in which the largest schools are certain.
apipop$p <- ifelse(apipop$api.stu > 3000, 1, round(150 * apipop$api.stu / sum(apipop$api.stu), 5))
apipps <- apipop[runif(nrow(apipop)) < apipop$p, ]
apipop$p <- NULL
school_sample("apipps", apipps, "p")

# ---- Generated samples -------------------------------------------------------------------------

# Outcomes of every kind, with an effect of the cluster. `score` has ties. `gappy` and `patchy`
# have missing values, on different rows, and `gappy` lacks the whole of the first cluster.
with_outcomes <- function(rows, cluster) {
  n <- nrow(rows)
  effect <- rnorm(max(cluster), sd = 0.5)[cluster]
  x <- round(rnorm(n), 2)
  exposure <- round(runif(n, 1, 3), 1)
  cbind(rows, data.frame(
    x, exposure,
    y = round(10 + 2 * x + effect + rnorm(n), 2),
    group = sample(c("a", "b", "c"), n, replace = TRUE),
    sex = sample(c("f", "m"), n, replace = TRUE),
    answer = ifelse(runif(n) < plogis(x + effect), "yes", "no"),
    event = as.integer(runif(n) < plogis(x - 0.5)),
    visits = rpois(n, exposure * exp(0.3 * x + effect)),
    cost = round(rgamma(n, 5, 5 / exp(1 + 0.15 * x)), 2),
    score = sample(1:6, n, replace = TRUE),
    gappy = ifelse(cluster == 1 | runif(n) < 0.1, NA, round(x + rnorm(n), 2)),
    patchy = ifelse(runif(n) < 0.1, NA, round(rnorm(n), 2))
  ))
}
generated_sample <- function(name, rows) {
  write.csv(rows, paste0(name, ".csv"), row.names = FALSE, quote = FALSE, na = "")
  tables[[name]] <<- read.csv(paste0(name, ".csv"), stringsAsFactors = TRUE)
}

# Ten strata of two clusters, which suits every kind of replicate.
psu <- rep(1:20, sample(6:10, 20, replace = TRUE))
paired <- data.frame(stratum = (psu + 1) %/% 2, psu, w = round(runif(length(psu), 20, 60), 1))
generated_sample("paired", with_outcomes(paired, psu))

# Three stages, with clusters numbered afresh in each stratum. The strata are "census", whose one
# cluster is certain, "lone1" and "lone2", with one cluster each, and three ordinary ones. Blocks
# are drawn within two parts of each cluster; the second part of "north" clusters gave only one.
clusters <- c(census = 1, lone1 = 1, lone2 = 1, north = 4, south = 3, west = 5)
staged <- data.frame(stratum = rep(names(clusters), clusters), psu = sequence(clusters))
staged$n_psus <- rep(c(1, 6, 9, 12, 5, 40), clusters)
staged$cluster <- seq_len(nrow(staged))
staged <- merge(staged, expand.grid(person = 1:2, block = 1:4))
staged$part <- (staged$block + 1) %/% 2
staged <- staged[!(staged$stratum == "north" & staged$block == 4), ]
staged <- staged[order(staged$cluster, staged$block), ]
staged$n_blocks <- 5 + staged$cluster %% 4
staged$n_in_part <- 2 + staged$part + staged$cluster %% 3
staged$n_people <- 1 + staged$block
staged$w <- round(runif(nrow(staged), 10, 30), 1)
# The same clusters with the lonely strata merged, and the first stage as a sampling fraction.
staged$merged <- sub("lone.", "lone", staged$stratum)
staged$n_merged <- ifelse(staged$merged == "lone", 16, staged$n_psus)
staged$fraction <- c(census = 1, lone = 0.125, north = 0.25, south = 0.6, west = 0.1)[staged$merged]
generated_sample("staged", with_outcomes(staged, staged$cluster))

# Replicate factors for `paired`, one row for each cluster.
by_cluster <- function(type, ...) {
  design <- svydesign(~psu, strata = if (type != "JK1") ~stratum, weights = ~w, data = paired)
  weights(as.svrepdesign(design, type, ...), "replication")[!duplicated(psu), ]
}
signs <- 2 * hadamard(23) - 1
factors <- list(
  JK1 = by_cluster("JK1"),
  JKn = by_cluster("JKn"),
  JK2 = 1 + diag(10)[rep(1:10, each = 2), ] * c(1, -1),
  BRR = by_cluster("BRR"),
  Fay = by_cluster("Fay", fay.rho = 0.3),
  bootstrap = by_cluster("subbootstrap", replicates = 30),
  SDR = 1 + (signs[2:21, ] - signs[3:22, ]) / 2^1.5
)
factors <- do.call(cbind, lapply(names(factors), function(set) {
  structure(factors[[set]], dimnames = list(NULL, paste0(set, "_", seq_len(ncol(factors[[set]])))))
}))
write.csv(cbind(psu = 1:20, factors), "factors.csv", row.names = FALSE, quote = FALSE)
factors <- read.csv("factors.csv")

# ---- Designs -----------------------------------------------------------------------------------

specs <- list()
spec <- function(name, table, ...) specs[[name]] <<- list(table = table, ...)

spec("apistrat", "apistrat", strata = "stype", weights = "pw", fpc = "fpc")
spec("apiclus1", "apiclus1", ids = "dnum", weights = "pw", fpc = "fpc")
spec("apiclus2", "apiclus2", ids = c("dnum", "snum"), fpc = c("fpc1", "fpc2"))
spec("unequal", "apipps", probs = "p")
spec("poisson", "apipps", probs = "p", pps = "poisson")
spec("apistrat_no_fpc", "apistrat", strata = "stype", weights = "pw")
spec("apistrat_fpc_only", "apistrat", strata = "stype", fpc = "fpc")
spec("apistrat_nested", "apistrat", strata = "stype", ids = "dnum", weights = "pw", nest = TRUE)
spec("apiclus2_no_fpc", "apiclus2", ids = c("dnum", "snum"), weights = "pw")

spec("paired", "paired", strata = "stratum", ids = "psu", weights = "w")
spec("fractions", "staged", strata = "merged", ids = "cluster", fpc = "fraction")
spec("three_stages", "staged", strata = "merged", ids = c("cluster", "block", "person"),
     fpc = c("n_merged", "n_blocks", "n_people"))
for (rule in c("remove", "certainty", "adjust", "average")) {
  spec(paste0("lonely_", rule), "staged", strata = "stratum", ids = "psu", weights = "w",
       nest = TRUE, lonely_psu = rule)
  spec(paste0("lonely_fpc_", rule), "staged", strata = "stratum", ids = "psu", weights = "w",
       fpc = "n_psus", nest = TRUE, lonely_psu = rule)
}
for (rule in c("remove", "certainty", "average")) {
  spec(paste0("lonely_later_", rule), "staged", strata = c("stratum", "part"),
       ids = c("psu", "block"), fpc = c("n_psus", "n_in_part"), nest = TRUE, lonely_psu = rule)
}

# `repweights` names a set of columns in factors.csv.
replicated <- function(name, set, rep_type, mse = FALSE, ...) {
  spec(name, "paired", weights = "w", repweights = set, rep_type = rep_type, mse = mse, ...)
}
replicated("JKn", "JKn", "JKn", rscales = rep(0.5, 20))
replicated("Fay", "Fay", "Fay", rho = 0.3, mse = TRUE)
replicated("JK1", "JK1", "JK1")
replicated("JK1_scaled", "JK1", "JK1", scale = 0.9, mse = TRUE)
replicated("JK1_factors", "JK1", "JK1", combined_weights = FALSE)
replicated("JKn_factors", "JKn", "JKn", combined_weights = FALSE)
replicated("JK2", "JK2", "JK2")
replicated("BRR", "BRR", "BRR")
replicated("bootstrap", "bootstrap", "bootstrap")
replicated("ACS", "SDR", "ACS", mse = TRUE)
replicated("successive", "SDR", "successive-difference")
replicated("other", "bootstrap", "other", scale = 0.04, rscales = rep(c(0, 1, 1.5), 10))

build <- function(s) {
  rows <- tables[[s$table]]
  columns <- function(argument) if (!is.null(s[[argument]])) reformulate(s[[argument]])
  if (!is.null(s$repweights)) {
    combined <- !isFALSE(s$combined_weights)
    chosen <- as.matrix(factors[rows$psu, startsWith(names(factors), paste0(s$repweights, "_"))])
    # R warns whenever it falls back on a default scale, and those defaults are under test.
    return(suppressWarnings(svrepdesign(
      data = rows, weights = ~w, repweights = if (combined) chosen * rows$w else chosen,
      type = s$rep_type, scale = s$scale, rscales = s$rscales, rho = s$rho, mse = s$mse,
      combined.weights = combined
    )))
  }
  if (!is.null(s$pps)) {
    return(svydesign(~1, probs = columns("probs"), pps = poisson_sampling(rows$p), data = rows))
  }
  svydesign(if (is.null(s$ids)) ~1 else columns("ids"), strata = columns("strata"),
            probs = columns("probs"), weights = columns("weights"), fpc = columns("fpc"),
            nest = isTRUE(s$nest), data = rows)
}
designs <- lapply(specs, build)

# ---- What is recorded for each verb ------------------------------------------------------------

wald <- function(fit) {
  list(estimate = coef(fit), covariance = unclass(vcov(fit))[, ], interval = confint(fit))
}
htest <- function(test) {
  list(statistic = test$statistic, df = test$parameter, pvalue = test$p.value)
}
families <- list(
  gaussian = gaussian(), binomial = binomial(), quasibinomial = quasibinomial(),
  probit = quasibinomial("probit"), poisson = poisson(), quasipoisson = quasipoisson(),
  gamma = Gamma(), gamma_log = Gamma("log")
)
# R's covariance uses the weights of the last iteration but one, so the fit is restarted from its
# own solution. The warnings silenced are about weights that are fractional, or 0 off a domain.
fit_glm <- function(design, formula, family = "gaussian") {
  start <- NULL
  for (pass in 1:3) {
    fit <- suppressWarnings(do.call("svyglm", list(
      as.formula(formula), design, family = families[[family]], start = start,
      control = glm.control(epsilon = 1e-14, maxit = 200)
    )))
    start <- coef(fit)
  }
  fit
}
descriptive <- function(statistic) function(design, formula, na_rm = FALSE) {
  wald(statistic(as.formula(formula), design, na.rm = na_rm))
}

verbs <- list(
  degf = function(design) list(df = degf(design)),
  svymean = descriptive(svymean),
  svytotal = descriptive(svytotal),
  deff = function(design, statistic, ...) {
    formulas <- lapply(unname(list(...)), as.formula)
    list(deff = deff(do.call(statistic, c(formulas, list(design, deff = TRUE)))))
  },
  svyratio = function(design, numerator, denominator, na_rm = FALSE) {
    wald(svyratio(as.formula(numerator), as.formula(denominator), design, na.rm = na_rm))
  },
  svyby = function(design, formula, by, statistic = "svymean", na_rm = FALSE) {
    # R has no joint covariance for Poisson samples or missing values. Under "average", the one
    # it gives disagrees with its own standard errors.
    joint <- !inherits(design, "pps") && !na_rm && getOption("survey.lonely.psu") != "average"
    fit <- svyby(as.formula(formula), as.formula(by), design, get(statistic), covmat = joint,
                 na.rm = na_rm)
    c(list(levels = as.matrix(fit[all.vars(as.formula(by))]), estimate = coef(fit), se = SE(fit)),
      if (joint) list(covariance = unclass(vcov(fit))[, ]))
  },
  svyglm = function(design, formula, family = "gaussian", na_rm = FALSE) {
    fit <- fit_glm(design, formula, family)
    pvalue <- suppressWarnings(summary(fit))$coefficients[, 4]
    c(wald(fit), list(df = fit$df.residual, pvalue = pvalue))
  },
  # Predictions of the response for the first three rows of the sample.
  predict = function(design, formula, family = "gaussian") {
    fit <- predict(fit_glm(design, formula, family), design$variables[1:3, ], type = "response")
    # On a replicate design, SE() returns the first row's only, though all the variances are there.
    list(estimate = coef(fit), se = sqrt(attr(fit, "var")))
  },
  regTermTest = function(design, formula, terms, family = "gaussian") {
    test <- regTermTest(fit_glm(design, formula, family), as.formula(terms))
    list(statistic = test$Ftest, df = c(test$df, test$ddf), pvalue = test$p)
  },
  svyquantile = function(design, formula, quantiles, na_rm = FALSE) {
    fit <- svyquantile(as.formula(formula), design, quantiles, na.rm = na_rm)
    list(estimate = coef(fit), se = SE(fit), interval = confint(fit))
  },
  svyciprop = function(design, formula, interval, na_rm = FALSE) {
    fit <- suppressWarnings(
      svyciprop(as.formula(formula), design, method = interval, na.rm = na_rm)
    )
    list(estimate = coef(fit), se = SE(fit), interval = confint(fit))
  },
  svyttest = function(design, formula) {
    test <- suppressWarnings(svyttest(as.formula(formula), design))
    c(htest(test), list(estimate = test$estimate, interval = test$conf.int))
  },
  svycontrast = function(design, formula, contrast) {
    wald(svycontrast(svymean(as.formula(formula), design), str2lang(contrast)))
  },
  svytable = function(design, formula) list(table = unclass(svytable(as.formula(formula), design))),
  svychisq = function(design, formula, statistic, na_rm = FALSE) {
    # R takes only the names of columns.
    sides <- model.frame(as.formula(formula), model.frame(design), na.action = na.pass)
    design <- update(design, down = factor(sides[[1]]), across = factor(sides[[2]]))
    htest(svychisq(~ down + across, design, statistic = statistic))
  }
)

cases <- list()
case <- function(design, verb, ..., domain = NULL) {
  rule <- specs[[design]]$lonely_psu
  options(survey.lonely.psu = if (is.null(rule)) "fail" else rule)
  part <- designs[[design]]
  if (!is.null(domain)) part <- eval(bquote(subset(part, .(str2lang(domain)))))
  # Matrices are stored row by row, as flat lists.
  expected <- lapply(verbs[[verb]](part, ...), function(value) I(as.vector(t(unclass(value)))))
  cases[[length(cases) + 1]] <<- Filter(length, list(
    design = design, verb = verb, domain = domain, arguments = list(...), expected = expected
  ))
}

# ---- Cases -------------------------------------------------------------------------------------

intervals <- c("logit", "mean", "beta", "asin", "xlogit")
chisq_statistics <- c("F", "Chisq", "Wald", "adjWald")

for (d in names(specs)[startsWith(sapply(specs, `[[`, "table"), "api")]) {
  for (domain in list(NULL, "stype != 'H'", "meals > 50")) {
    case(d, "degf", domain = domain)
    case(d, "svymean", formula = "~ api00 + api99", domain = domain)
    case(d, "svytotal", formula = "~ api.stu", domain = domain)
  }
}

for (d in c("apistrat", "apiclus1", "apiclus2", "unequal", "poisson")) {
  poor <- "meals > 50"
  case(d, "svymean", formula = "~ stype")
  case(d, "svytotal", formula = "~ api.stu + sch.wide")
  case(d, "svymean", formula = "~ enroll + acs.k3", na_rm = TRUE)
  case(d, "svytotal", formula = "~ enroll", na_rm = TRUE)
  case(d, "deff", formula = "~ api00 + awards", statistic = "svymean")
  # For a Poisson total, survey 4.1 compares with a sample of one row, which is a slip.
  if (d != "poisson") case(d, "deff", formula = "~ api.stu", statistic = "svytotal")
  case(d, "svyratio", numerator = "~ api00", denominator = "~ api99")
  case(d, "svyratio", numerator = "~ api.stu", denominator = "~ enroll", na_rm = TRUE,
       domain = poor)
  case(d, "svyby", formula = "~ api00", by = "~ stype")
  case(d, "svyby", formula = "~ api.stu", by = "~ awards", statistic = "svytotal")
  case(d, "svyglm", formula = "api00 ~ ell + meals + stype")
  case(d, "svyglm", formula = "api00 ~ ell", domain = poor)
  # R drops incomplete rows unasked, but fails on them in a Poisson sample.
  if (d != "poisson") case(d, "svyglm", formula = "api00 ~ acs.k3", na_rm = TRUE)
  case(d, "svyglm", formula = "sch.wide ~ ell + meals", family = "quasibinomial")
  case(d, "svyglm", formula = "awards ~ meals", family = "probit")
  case(d, "svyglm", formula = "api.stu ~ meals + offset(log(api00))", family = "quasipoisson")
  case(d, "svyglm", formula = "api00 ~ meals", family = "gamma")
  case(d, "predict", formula = "awards ~ meals + stype", family = "quasibinomial")
  case(d, "regTermTest", formula = "api00 ~ ell + meals + stype", terms = "~ stype")
  case(d, "svyquantile", formula = "~ api00", quantiles = c(0.25, 0.5, 0.75))
  case(d, "svyquantile", formula = "~ api00", quantiles = 0.5, domain = poor)
  for (i in intervals) case(d, "svyciprop", formula = "~ I(ell > 20)", interval = i)
  case(d, "svyttest", formula = "growth ~ 0")
  case(d, "svyttest", formula = "api00 ~ awards")
  case(d, "svycontrast", formula = "~ api00 + api99", contrast = "api00 - api99")
  case(d, "svycontrast", formula = "~ api00 + api99", contrast = "log(api00 / api99)")
  case(d, "svytable", formula = "~ sch.wide + stype")
  for (s in chisq_statistics) case(d, "svychisq", formula = "~ sch.wide + stype", statistic = s)
}
for (d in c("apistrat", "apiclus1", "apiclus2")) {
  case(d, "deff", numerator = "~ api00", denominator = "~ api99", statistic = "svyratio",
       domain = "meals > 50")
}
case("apistrat", "svyby", formula = "~ api00", by = "~ stype + awards")
case("apiclus1", "deff", formula = "~ api00", statistic = "svymean", domain = "stype == 'E'")
# One district: the mean has a variance, because its schools were subsampled.
case("apiclus2", "svymean", formula = "~ api00", domain = "dnum == 620")

for (d in names(specs)[!startsWith(sapply(specs, `[[`, "table"), "api")]) {
  # The second domain leaves out whole strata, and one of the lonely ones.
  strata <- if (specs[[d]]$table == "paired") "stratum > 3" else "cluster > 2 & cluster < 11"
  # Under "adjust", survey 4.5 centres a lonely cluster at the mean of all cluster totals, as we
  # do, and survey 4.1 at 0. At the first stage they differ on totals only, which are left out.
  totals <- !identical(specs[[d]]$lonely_psu, "adjust")
  for (domain in list(NULL, strata)) {
    case(d, "degf", domain = domain)
    case(d, "svymean", formula = "~ y + x", domain = domain)
    if (totals) case(d, "svytotal", formula = "~ y + x", domain = domain)
  }
  case(d, "svymean", formula = "~ gappy", na_rm = TRUE)
  case(d, "svyglm", formula = "y ~ x")
}

for (d in c("paired", "JKn", "Fay", "three_stages", "lonely_fpc_average")) {
  women <- "sex == 'f'"
  case(d, "svymean", formula = "~ group", domain = women)
  case(d, "svymean", formula = "~ gappy + patchy", na_rm = TRUE)
  case(d, "svytotal", formula = "~ gappy", na_rm = TRUE)
  case(d, "deff", formula = "~ y + answer", statistic = "svymean")
  case(d, "deff", formula = "~ y", statistic = "svytotal", domain = women)
  case(d, "svyratio", numerator = "~ visits", denominator = "~ exposure")
  case(d, "svyby", formula = "~ y", by = "~ group + sex")
  case(d, "svyby", formula = "~ gappy", by = "~ sex", statistic = "svytotal", na_rm = TRUE)
  case(d, "svyglm", formula = "y ~ x * sex")
  case(d, "svyglm", formula = "y ~ gappy", na_rm = TRUE)
  case(d, "svyglm", formula = "answer ~ x + sex", family = "binomial")
  case(d, "svyglm", formula = "event ~ x", family = "probit", domain = women)
  case(d, "svyglm", formula = "visits ~ x + offset(log(exposure))", family = "poisson")
  case(d, "svyglm", formula = "cost ~ x", family = "gamma_log")
  case(d, "predict", formula = "y ~ x + group")
  case(d, "regTermTest", formula = "event ~ x + group + sex", terms = "~ group + sex",
       family = "quasibinomial")
  case(d, "svyquantile", formula = "~ y", quantiles = c(0.1, 0.5, 0.9))
  case(d, "svyquantile", formula = "~ score", quantiles = c(0.25, 0.5))
  case(d, "svyquantile", formula = "~ gappy", quantiles = 0.5, na_rm = TRUE, domain = women)
  for (i in intervals) case(d, "svyciprop", formula = "~ event", interval = i)
  case(d, "svyciprop", formula = "~ event", interval = "beta", domain = women)
  case(d, "svyttest", formula = "x ~ 0", domain = women)
  case(d, "svyttest", formula = "y ~ sex")
  case(d, "svycontrast", formula = "~ y + cost", contrast = "y / cost")
  case(d, "svytable", formula = "~ group + answer", domain = women)
  for (s in chisq_statistics) case(d, "svychisq", formula = "~ group + answer", statistic = s)
  case(d, "svyglm", formula = "gappy ~ scale(x)", na_rm = TRUE)
  above <- "I(gappy > median(x))"
  for (i in intervals) case(d, "svyciprop", formula = paste("~", above), interval = i, na_rm = TRUE)
  for (s in chisq_statistics) {
    case(d, "svychisq", formula = paste("~ sex +", above), statistic = s, na_rm = TRUE)
  }
}

# ---- Output: one line for each design and each case --------------------------------------------

json <- function(x) toJSON(x, auto_unbox = TRUE, digits = I(15), na = "null")
writeLines(c(
  sprintf('{"R": "%s", "survey": "%s",', getRversion(), packageVersion("survey")),
  '"designs": {', paste0('"', names(specs), '": ', sapply(specs, json), collapse = ",\n"), "},",
  '"cases": [', paste(sapply(cases, json), collapse = ",\n"), "]}"
), "reference.json")
