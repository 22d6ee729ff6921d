# Makes delayed_entry.json, the numbers that tests/crude/test_survfit.py compares ours with.
# From the top of the repository, with the development dependencies installed for the given Python:
#
#     Rscript tests/reference/make_delayed_entry.R .venv/bin/python

library(survival)

python <- c(commandArgs(trailingOnly = TRUE), "python")[1]
stopifnot(system2(python, c("-m", "tests.reference.delayed_entry", tempdir())) == 0)
settings <- jsonlite::read_json(file.path(tempdir(), "settings.json"), simplifyVector = TRUE)

# With competing events, survival 3.5-3 ignores `cluster`. So sum its influences, which are per
# unit of weight and start with a column for the starting age.
summed_by_cluster <- function(fit, data, ages, risk) {
  influence <- fit$influence.pstate[, findInterval(ages, fit$time) + 1, 2] * data$weight
  se <- unname(sqrt(colSums(rowsum(influence, data$cluster)^2)))
  margin <- qnorm(0.975) * se / (risk * (1 - risk))
  list(risk = risk, se = se, lower = plogis(qlogis(risk) - margin), upper = plogis(qlogis(risk) + margin))
}

curve <- function(data, ages, weighted = FALSE, clustered = FALSE) {
  data$id <- seq_len(nrow(data))
  if (!weighted) data$weight <- 1
  if (!clustered) data$cluster <- data$id
  competing <- any(data$status == 2)
  data$state <- if (competing) factor(data$status, 0:2) else data$status
  fit <- survfit(
    Surv(entry, time, state) ~ 1, data,
    weights = weight, id = id, cluster = cluster, robust = TRUE, conf.type = "logit",
    influence = competing && clustered
  )
  at <- summary(fit, times = ages)
  estimates <- if (competing && clustered) {
    summed_by_cluster(fit, data, ages, at$pstate[, 2])
  } else if (competing) {
    list(risk = at$pstate[, 2], se = at$std.err[, 2], lower = at$lower[, 2], upper = at$upper[, 2])
  } else {
    list(risk = 1 - at$surv, se = at$std.err, lower = 1 - at$upper, upper = 1 - at$lower)
  }
  c(estimates, list(
    at_risk = sapply(ages, function(age) sum(data$entry < age & data$time >= age)),
    cases = sapply(ages, function(age) sum(data$status == 1 & data$time <= age))
  ))
}

results <- Map(function(name, setting) {
  data <- read.csv(file.path(tempdir(), paste0(name, ".csv")))
  data <- data[data$time > setting$start_age, ]
  data$entry <- pmax(data$entry, setting$start_age)
  list(
    plain = curve(data, setting$ages),
    weights = curve(data, setting$ages, weighted = TRUE),
    clusters = curve(data, setting$ages, clustered = TRUE),
    both = curve(data, setting$ages, weighted = TRUE, clustered = TRUE),
    group_0 = curve(data[data$group == 0, ], setting$ages),
    group_1 = curve(data[data$group == 1, ], setting$ages)
  )
}, names(settings), settings)

results$versions <- list(R = format(getRversion()), survival = format(packageVersion("survival")))
jsonlite::write_json(
  results, "tests/reference/delayed_entry.json", digits = 12, auto_unbox = TRUE, pretty = TRUE
)
