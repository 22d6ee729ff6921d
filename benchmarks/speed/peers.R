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
if (name == "survival") {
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

cat("\n", seconds, "\n")
