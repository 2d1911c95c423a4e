# Writes survival_values.json: Rscript tests/estimands/make_survival_values.R, from the repository's root.
# Each arm's curve has its error clustered by school, which is what CR0 gives on the derived values.
library(survival)
d <- read.csv("tests/fixtures/r_trial.csv")
d$time <- ceiling(4 * exp(d$y / 2))  # with ties, also between events and censored times
d$event <- 1 - d$coin * d$took
d$grade <- round(d$y)
d$one <- 1
times <- c(3, 5, 7.5)
by_school <- function(influence, rows) sqrt(colSums(rowsum(as.matrix(influence), rows$school)^2))
values <- lapply(c(unweighted = "one", weighted = "u"), function(weights) {
  d$w <- d[[weights]]
  arms <- lapply(0:1, function(arm) {
    rows <<- d[d$T == arm, ]  # residuals() looks for the data at the top level
    fit <- survfit(Surv(time, event) ~ 1, rows, weights = w, cluster = school, model = TRUE)
    at <- summary(fit, times = times)
    alone <- survfit(Surv(time, event) ~ 1, rows, weights = w, model = TRUE)
    area <- residuals(alone, times = times, type = "rmst", collapse = FALSE, weighted = TRUE)
    list(
      survival = at$surv, survival_se = at$std.err,
      mean = sapply(times, function(t) unname(summary(fit, rmean = t)$table["rmean"])),
      mean_se = unname(by_school(area, rows))
    )
  })
  wins <- concordance(T ~ grade, d, weights = w, cluster = school)
  list(arms = arms, wins = c(wins$concordance, sqrt(wins$var)))
})
jsonlite::write_json(values, "tests/estimands/survival_values.json", digits = 12, pretty = TRUE)
