# Writes model_matrices.csv, R's model matrices for the tests beside it.
# Run from this folder: Rscript model_matrices.R
library(splines)

set.seed(1)
n <- 30
fitted <- data.frame(
  x = round(rgamma(n, 3, 0.1), 1), z = round(rnorm(n), 2), api.stu = sample(100:900, n),
  k = sample(c(2, 5, 10), n, TRUE), g = sample(c("b", "c", "a"), n, TRUE),
  h = sample(c("no", "yes"), n, TRUE)
)
# New rows, the first two far outside the fitted range.
new <- transform(fitted[1:4, ], x = c(-20, 150, 30, 31), z = c(4, -4, 0, 0.5))
write.csv(rbind(cbind(fitted, new = 0), cbind(new, new = 1)), "rows.csv", row.names = FALSE)

replayed <- c(
  "I(x^2) + I(-z^2) + I(2^-z) + I(api.stu %% 7) + I(api.stu %/% 7 * 2)",
  "log(api.stu) + sqrt(api.stu) + log10(k) + log(k, 2) + exp(z) + abs(z) + round(z, 1)",
  "pmin(x, 30) + pmax(x, z, 20) + ifelse(z > 0 & g != 'a', x, 0)",
  "I(x * g %in% c('a', 'c')) + I(!z > 0 | k %in% 2:5) + as.numeric(h == 'yes')",
  "factor(k) + as.factor(g)", "relevel(factor(g), ref = 'c')", "relevel(factor(g), 2)",
  "relevel(factor(k), '10')", "factor(k, levels = c(10, 2, 5), labels = c('u', 'v', 'w'))",
  "ifelse(z > 0, 'up', 'down')", "interaction(g, h)", "C(factor(g), contr.sum)",
  "(x + z + g)^2", "g * h", "g / x", "x %in% g", "x:I(z > 0)", "0 + g + h", "g * x - x - 1",
  "poly(x, 3)", "poly(api.stu, degree = 5)", "poly(z, 2, raw = TRUE)", "scale(x)",
  "ns(x)", "ns(x, 2)", "ns(x, df = 5)", "0 + ns(x, df = 4, intercept = TRUE)",
  "ns(x, knots = c(20, 30))", "ns(x, df = 3, Boundary.knots = c(15, 45))", "ns(z, 3):h",
  "bs(x)", "bs(x, df = 6)", "bs(x, knots = c(20, 30), degree = 1)",
  "0 + bs(x, df = 5, intercept = TRUE)", "bs(x, df = 5, Boundary.knots = c(15, 45))",
  "cut(z, c(-Inf, -0.5, 0.123456, Inf))", "cut(k, c(2, 5, 10), include.lowest = TRUE)",
  "cut(k, c(2, 5, 10), right = FALSE, include.lowest = TRUE)",
  "cut(api.stu, seq(0, 1200, by = 400))", "cut(api.stu, c(0, 500, 10000), dig.lab = 5)",
  "cut(api.stu, c(0, 500, 1000), labels = c('small', 'large'))"
)
# R would fit these again on new rows.
refitted <- c(
  "cut(x, 3)", "cut(x, quantile(x, 0:4 / 4), include.lowest = TRUE)", "cut(x, 4, labels = FALSE)",
  "I((x - mean(x)) / sd(x))", "as.numeric(factor(k))", "as.numeric(as.character(factor(k)))"
)

columns <- function(text) {
  frame <- model.frame(as.formula(paste("~", text)), fitted)
  matrix <- model.matrix(terms(frame), frame)
  if (text %in% replayed) {
    levels <- .getXlevels(terms(frame), frame)
    # Evaluated beside the fitted rows, so that relevel() finds its level.
    both <- suppressWarnings(model.matrix(terms(frame), rbind(fitted, new), xlev = levels))
    if (!grepl("contr.sum", text)) stopifnot(all.equal(c(both[1:n, ]), c(matrix)))
    else both <- model.matrix(terms(frame), rbind(fitted, new))
    matrix <- both
  }
  values <- apply(matrix, 2, function(column) paste(signif(column, 13), collapse = " "))
  data.frame(formula = text, name = colnames(matrix), values = values)
}
result <- do.call(rbind, lapply(c(replayed, refitted), columns))
write.csv(result, "model_matrices.csv", row.names = FALSE)
