# Writes pbcseq.csv and landmarks.json. Run it in this folder; it needs mets and survival.
# The cohort is the Mayo Clinic's trial in primary biliary cholangitis with its later visits
# (Murtaugh and others, Hepatology 1994), as R's survival package ships it.
library(survival)
library(mets)
visits <- pbcseq[c("id", "futime", "status", "age", "day", "bili", "albumin")]
visits$age <- round(visits$age, 2)
write.csv(visits, "../../docs/data/pbcseq.csv", row.names = FALSE)

listed <- function(values) paste0("[", paste(format(values, digits = 12), collapse = ", "), "]")
fits <- c()
for (start in c(1, 3, 5)) {
  known <- visits[visits$day / 365.25 <= start & visits$futime / 365.25 > start, ]
  rows <- known[!duplicated(known$id, fromLast = TRUE), ]
  # At a tie agelogit takes the event before the censoring, and mets has to be told so.
  rows$since <- rows$futime / 365.25 - start + 1e-5 * (rows$status == 0)
  for (age in c(4, 6, 8)) if (age > start && age <= start + 5) {
    fit <- binreg(Event(since, status) ~ age + log(bili) + albumin, rows, time = age - start,
                  cause = 2, type = "I", kaplan.meier = TRUE)
    fits <- c(fits, sprintf('{"start_age": %d, "age": %d, "n": %d, "coef": %s, "se": %s}',
                            start, age, nrow(rows), listed(coef(fit)), listed(fit$se.coef)))
  }
}

# Death after a blood sample, by age, with delayed entry.
seen <- flchain[flchain$futime > 0, ]
seen$entry <- seen$age + 0.5
curves <- c()
for (start in c(60, 70, 80)) {
  curve <- survfit(Surv(entry, entry + futime / 365.25, death) ~ 1, seen, start.time = start)
  at <- summary(curve, times = start + c(5, 10))
  curves <- c(curves, sprintf('{"start_age": %d, "risk": %s, "se": %s}',
                              start, listed(1 - at$surv), listed(at$std.err)))
}
cat(sprintf('{"mets": "%s",\n"binreg": [\n%s],\n"survfit": [\n%s]}\n', packageVersion("mets"),
            paste(fits, collapse = ",\n"), paste(curves, collapse = ",\n")), file = "landmarks.json")
