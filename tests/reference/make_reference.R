# Makes reference.json, the numbers that tests/test_agreement_with_r.py compares ours with.
# From the top of the repository, with scikit-survival installed for the given Python:
#
#     Rscript tests/reference/make_reference.R .venv/bin/python

suppressPackageStartupMessages({
  library(survival)
  library(mets)
  library(riskRegression)
})

python <- c(commandArgs(trailingOnly = TRUE), "python")[1]
stopifnot(system2(python, c("tests/reference/export_data.py", tempdir())) == 0)

case <- function(name, t0, ...) list(name = name, t0 = t0, covariates = I(c(...)))
one_cause <- list(
  case("whas500", 1000.75, "age", "bmi", "group"),
  case("gbsg2", 1500.75, "age", "nodes", "group"),
  case("aids", 250.75, "age", "cd4", "group"),
  case("flchain", 4000.75, "age", "kappa", "group")
)
competing <- list(case("bmt", 24.75, "group"), case("cgvhd", 0.45, "age", "group"))

for_each <- function(cases, compute) {
  results <- lapply(cases, function(case) {
    data <- read.csv(file.path(tempdir(), paste0(case$name, ".csv")))
    c(case[-1], compute(data, case$t0, case$covariates))
  })
  setNames(results, sapply(cases, `[[`, "name"))
}

errors <- function(covariance) unname(sqrt(diag(covariance)))

# mets 1.3.2 is right only on untied times.
with_mets <- function(fitter, censoring = ~1, clustered = FALSE) {
  function(data, t0, covariates) {
    terms <- c(covariates, if (clustered) "cluster(cluster)")
    fit <- fitter(
      reformulate(terms, "Event(untied, status)"), data,
      cause = 1, time = t0, cens.model = censoring, control = list(tol = 1e-14)
    )
    list(coef = unname(fit$coef), sandwich = errors(fit$naive.var), corrected = errors(fit$var))
  }
}

mets_fits <- function(cases, ...) {
  list(A = for_each(cases, with_mets(logitIPCW, ...)), B = for_each(cases, with_mets(binreg, ...)))
}

# B's infinitesimal jackknife, by central differences in the case weights of the whole procedure.
with_jackknife <- function(data, t0, covariates) {
  x <- model.matrix(reformulate(covariates), data)
  estimate <- function(weight) {
    curve <- survfit(Surv(untied, status == 0) ~ 1, data, weights = weight)
    g <- stepfun(curve$time, c(1, curve$surv), right = TRUE)
    response <- (data$status == 1 & data$untied <= t0) / g(pmin(data$untied, t0))
    coef <- numeric(ncol(x))
    for (step in 1:25) {
      p <- plogis(drop(x %*% coef))
      information <- crossprod(x, weight * p * (1 - p) * x)
      coef <- coef + solve(information, colSums(weight * (response - p) * x))
    }
    coef
  }
  nudges <- 1e-5 * diag(nrow(data))
  influence <- apply(nudges, 1, function(nudge) (estimate(1 + nudge) - estimate(1 - nudge)) / 2e-5)
  list(corrected = errors(tcrossprod(influence)))
}

with_rttright <- function(data, t0, covariates) {
  data$weight <- rttright(Surv(tied, status) ~ 1, data, times = t0)
  data$is_case <- data$status == 1 & data$tied <= t0
  fit <- glm(
    reformulate(covariates, "is_case"), quasibinomial, data,
    weights = weight, control = list(epsilon = 1e-14)
  )
  list(coef = unname(coef(fit)))
}

with_wglm <- function(data, t0, covariates) {
  fit <- wglm(
    reformulate(covariates), reformulate(covariates, "Surv(untied, status == 0)"),
    times = t0, data = data, cause = 1
  )
  list(coef = unname(coef(fit$fit[[1]])), corrected = errors(crossprod(lava::iid(fit))))
}

with_score <- function(time) {
  function(data, t0, covariates) {
    data$time <- data[[time]]
    scores <- Score(
      list(model = data$risk), Hist(time, status) ~ 1, data,
      times = t0, cause = 1, cens.model = "km", null.model = FALSE, se.fit = FALSE
    )
    list(brier_score = scores$Brier$score$Brier, roc_auc = scores$AUC$score$AUC)
  }
}

with_loess <- function(ages, span) {
  values <- sin(ages / 3) + cos(ages^2)
  new_ages <- c(17.25, 22.5, 30.1, 39.9)
  fit <- loess(values ~ ages, span = span, degree = 2, surface = "direct")
  list(
    span = span, ages = ages, values = values, fitted = unname(fitted(fit)),
    new_ages = new_ages, predicted = unname(predict(fit, data.frame(ages = new_ages)))
  )
}

uneven_ages <- c(17, 17.5, 18.25, 19, 21, 21.5, 22.75, 24, 25, 27.5, 28, 29.25, 30, 33, 34.5, 35,
                 36.75, 38, 39.5, 40)
spans <- c(0.3, 0.5, 0.8, 1, 1.5)
packages <- c("base", "survival", "mets", "riskRegression")
every_case <- c(one_cause, competing)

reference <- list(
  versions = sapply(packages, function(name) format(packageVersion(name)), simplify = FALSE),
  mets = list(
    marginal = mets_fits(every_case),
    strata = mets_fits(one_cause, censoring = ~ strata(group)),
    clusters = mets_fits(one_cause, clustered = TRUE)
  ),
  jackknife = for_each(competing, with_jackknife),
  rttright = for_each(one_cause, with_rttright),
  wglm = for_each(one_cause[1:3], with_wglm),
  score = list(
    untied = for_each(every_case, with_score("untied")),
    tied = for_each(every_case, with_score("tied"))
  ),
  loess = list(
    even = lapply(spans, with_loess, ages = 17:40),
    uneven = lapply(spans, with_loess, ages = uneven_ages)
  )
)
jsonlite::write_json(
  reference, "tests/reference/reference.json",
  auto_unbox = TRUE, digits = I(14), pretty = TRUE
)
