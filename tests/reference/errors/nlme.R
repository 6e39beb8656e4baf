# Writes nlme.json from visits.csv.gz.
library(nlme)
d <- read.csv("visits.csv.gz", stringsAsFactors = TRUE)
d <- d[order(d$subject, d$time), ]
f <- y ~ arm * time + x
by_arm <- varIdent(form = ~ 1 | arm)
by_visit <- varIdent(form = ~ 1 | visit)
visits <- corSymm(form = ~ time | subject)
g <- function(method, ...) gls(f, d, method = method, ..., control = glsControl(msTol = 1e-12))
l <- function(method, ...) lme(f, d, method = method, ...,
                               control = lmeControl(msMaxIter = 500, msMaxEval = 2000))
fits <- function(m) list(
  by_arm = g(m, weights = by_arm),
  by_arm_in_groups = l(m, random = ~ 1 | subject, weights = by_arm),
  exponential = l(m, random = ~ 1 | subject, weights = varExp(form = ~ time)),
  weighted_ar1 = g(m, weights = varComb(by_arm, varFixed(~ I(1 / w))),
                   correlation = corAR1(form = ~ time | subject)),
  mmrm = g(m, weights = by_visit, correlation = visits),
  mmrm_by_arm = g(m, weights = varComb(by_visit, by_arm), correlation = visits),
  mmrm_in_sites = l(m, random = ~ 1 | site, weights = by_visit,
                    correlation = corSymm(form = ~ time | site / subject)))
numbers <- function(fit) {
  table <- summary(fit)$tTable
  list(params = table[, 1], bse = sqrt(diag(vcov(fit))), llf = as.numeric(logLik(fit)),
       scale = fit$sigma^2)
}
found <- lapply(c(REML = "REML", ML = "ML"), function(m) lapply(fits(m), numbers))
whole <- names(which(table(d$subject) == 4))[1]
found$covariance <- unclass(getVarCov(fits("REML")$mmrm, individual = whole))
jsonlite::write_json(found, "nlme.json", digits = 8, auto_unbox = TRUE)
