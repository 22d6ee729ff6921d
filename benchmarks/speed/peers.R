# Times one R peer on the cohort in a folder: Rscript peers.R NAME FOLDER
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
folder <- arguments[2]
cohort <- read.csv(file.path(folder, "cohort.csv"))
ages <- 17:40
suppressMessages({
  library(survival)
  library(name, character.only = TRUE)
})

start <- Sys.time()
if (name == "grf") {
  X <- as.matrix(cohort[grep("^z", names(cohort))])
  forest <- survival_forest(X, cohort$censor_time, rep(1, nrow(X)), num.trees = 100,
                            min.node.size = 126, mtry = ncol(X), honesty = FALSE,
                            failure.times = quantile(cohort$censor_time, 1:100 / 100),
                            fast.logrank = TRUE, compute.oob.predictions = FALSE, num.threads = 1)
  g <- predict(forest, X, failure.times = ages, num.threads = 1)$predictions
} else if (name == "mets") {
  for (age in ages) binreg(Event(time, event) ~ z1 + z2, cohort, cause = 1, time = age)
} else {
  fit <- wglm(regressor.event = ~ z1 + z2, formula.censor = Surv(time, event == 0) ~ 1,
              times = ages, data = cohort)
  errors <- lava::iid(fit)
}
seconds <- as.numeric(Sys.time() - start, units = "secs")

cat("\n", seconds, "\n")
if (name == "grf") write.csv(g, file.path(folder, "g.csv"), row.names = FALSE)
