# Times one R peer on the cohort in a folder: Rscript peers.R NAME FOLDER THREADS
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
folder <- arguments[2]
threads <- as.integer(arguments[3])
cohort <- read.csv(file.path(folder, "cohort.csv"))
ages <- 17:40
suppressMessages({
  library(survival)
  library(name, character.only = TRUE)
})

start <- Sys.time()
if (name == "ranger") {
  cohort$seen <- 1
  forest <- ranger(Surv(censor_time, seen) ~ z1 + z2, cohort, num.trees = 100, mtry = 2,
                   min.node.size = 200, num.threads = threads, oob.error = FALSE, seed = 1)
  curves <- predict(forest, cohort, num.threads = threads)
} else if (name == "survival") {
  columns <- grep("^z", names(cohort), value = TRUE)
  fit <- coxph(reformulate(columns, "Surv(time, event)"), cohort)
} else if (name == "mets") {
  for (age in ages) binreg(Event(time, event) ~ z1 + z2, cohort, cause = 1, time = age)
} else {
  fit <- wglm(regressor.event = ~ z1 + z2, formula.censor = Surv(time, event == 0) ~ 1,
              times = ages, data = cohort)
  errors <- lava::iid(fit)
}
seconds <- as.numeric(Sys.time() - start, units = "secs")

if (name == "ranger") {
  before <- findInterval(ages, curves$unique.death.times, left.open = TRUE)
  write.csv(cbind(1, curves$survival)[, before + 1], file.path(folder, "g.csv"), row.names = FALSE)
}
cat("\n", seconds, "\n")
