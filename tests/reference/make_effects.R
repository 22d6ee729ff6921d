# Makes effects.json, the numbers that tests/effects/test_against_r.py compares ours with.
# From the top of the repository, with the development dependencies installed for the given Python:
#
#     Rscript tests/reference/make_effects.R .venv/bin/python

library(mets)

python <- c(commandArgs(trailingOnly = TRUE), "python")[1]
stopifnot(system2(python, c("-m", "tests.reference.effects", tempdir())) == 0)

g_formula <- function(name, times) {
  data <- read.csv(file.path(tempdir(), paste0(name, ".csv")))
  data$exposed <- factor(data$exposed)
  lapply(times, function(t0) {
    fit <- binregATE(
      Event(time, status) ~ exposed * score + age, data,
      cause = 1, time = t0, treat.model = exposed ~ 1, control = list(tol = 1e-12)
    )
    list(
      t0 = t0, risk = unname(fit$riskG), se = unname(fit$se.riskG),
      difference = unname(fit$difriskG), difference_se = unname(fit$se.difriskG)
    )
  })
}

# mice pools any class that has a tidy and a glance method.
tidy.given <- function(x, ...) {
  data.frame(term = seq_along(x$coef), estimate = unlist(x$coef), std.error = unlist(x$se))
}
glance.given <- function(x, ...) data.frame(nobs = 686)
registerS3method("tidy", "given", tidy.given, asNamespace("generics"))
registerS3method("glance", "given", glance.given, asNamespace("generics"))
fits <- lapply(jsonlite::read_json(file.path(tempdir(), "fits.json")), structure, class = "given")
pooled <- mice::pool(mice::as.mira(fits), dfcom = 1e15)$pooled

packages <- sapply(c("mets", "mice"), function(name) format(packageVersion(name)), simplify = FALSE)
results <- list(
  gbsg2 = g_formula("gbsg2", c(2, 4)),
  flchain = g_formula("flchain", c(5, 10)),
  pool = as.list(pooled[c("estimate", "t", "fmi")]),
  versions = c(list(R = format(getRversion())), packages)
)
jsonlite::write_json(
  results, "tests/reference/effects.json", digits = 13, auto_unbox = TRUE, pretty = TRUE
)
