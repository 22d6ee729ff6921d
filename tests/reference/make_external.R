# Makes external.json, the numbers that tests/metrics/test_agreement_with_score.py compares with.
# From the top of the repository, with the development dependencies installed for the given Python:
#
#     Rscript tests/reference/make_external.R .venv/bin/python

library(riskRegression)
library(prodlim)
library(survival)

python <- c(commandArgs(trailingOnly = TRUE), "python")[1]
stopifnot(system2(python, c("-m", "tests.reference.external", tempdir())) == 0)
german <- read.csv(file.path(tempdir(), "german.csv"), check.names = FALSE)
ages <- as.numeric(names(german)[1:3])

scores <- function(data) {
  fit <- Score(
    list(model = as.matrix(data[1:3])), Hist(time, status) ~ 1, data[c("time", "status")],
    times = ages, cens.model = "km", summary = "ipa"
  )
  brier <- fit$Brier$score[fit$Brier$score$model == "model", ]
  list(roc_auc = fit$AUC$score$AUC, brier_score = brier$Brier, scaled_brier_score = brier$IPA)
}

results <- c(list(all = scores(german)), lapply(split(german, german$group), scores))
results$versions <- list(
  R = format(getRversion()), riskRegression = format(packageVersion("riskRegression"))
)
jsonlite::write_json(
  results, "tests/reference/external.json",
  digits = 12, auto_unbox = TRUE, pretty = TRUE
)
