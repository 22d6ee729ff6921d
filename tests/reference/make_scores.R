# Makes scores.json, the numbers that tests/metrics/test_agreement_with_score.py compares ours with.
# From the top of the repository, with the development dependencies installed for the given Python:
#
#     Rscript tests/reference/make_scores.R .venv/bin/python

library(riskRegression)
library(prodlim)
library(survival)

python <- c(commandArgs(trailingOnly = TRUE), "python")[1]
stopifnot(system2(python, c("-m", "tests.reference.scores", tempdir())) == 0)
models <- c("simple", "full", "other")

# With Score's default errors, which allow for the estimation of G.
scores <- function(name) {
  data <- read.csv(file.path(tempdir(), paste0(name, ".csv")))
  ages <- scan(file.path(tempdir(), paste0(name, ".ages")), quiet = TRUE)
  risks <- lapply(data[models], function(risk) matrix(risk, length(risk), length(ages)))
  fit <- Score(
    risks, Hist(time, status) ~ 1, data[c("time", "status")],
    times = ages, cause = 1, cens.model = "km", summary = "ipa"
  )
  paired <- function(metric, column) {
    rows <- as.data.frame(fit[[metric]]$contrasts)
    rows <- rows[rows$reference == "simple", ]
    data.frame(age = rows$times, model = rows$model, difference = rows[[column]], se = rows$se)
  }
  brier <- as.data.frame(fit$Brier$score)
  brier <- brier[brier$model %in% models, ]
  list(
    scaled_brier_score = data.frame(age = brier$times, model = brier$model, estimate = brier$IPA),
    brier_score = paired("Brier", "delta.Brier"),
    roc_auc = paired("AUC", "delta.AUC")
  )
}

results <- sapply(c("gbsg2", "flchain"), scores, simplify = FALSE)
results$versions <- list(
  R = format(getRversion()), riskRegression = format(packageVersion("riskRegression"))
)
jsonlite::write_json(
  results, "tests/reference/scores.json",
  digits = 12, auto_unbox = TRUE, pretty = TRUE, dataframe = "columns"
)
