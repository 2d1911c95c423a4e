# Writes club_sandwich.json: Rscript tests/covariance/make_values.R, from the repository's root.
# With one row for each cluster, design_robust is CR2 under the identity working model.
library(clubSandwich)
rows <- read.csv("tests/fixtures/r_trial.csv")
d <- rows[!duplicated(rows$school), ]
d$block <- factor(d$block)
values <- sapply(c("y ~ T", "y ~ T + x + took", "y ~ T + block + x + took"), function(formula) {
  fit <- lm(as.formula(formula), d, weights = u)
  v <- vcovCR(fit, d$school, "CR2", inverse_var = FALSE)
  t <- coef_test(fit, v, test = "Satterthwaite")
  n <- length(coef(fit))
  joint <- Wald_test(fit, constrain_zero(c(n - 1, n)), v, test = "HTZ")
  numbers <- function(x) paste0("[", paste(format(x, digits = 14), collapse = ", "), "]")
  sprintf(
    '  "%s": {\n    "std_err": %s,\n    "df": %s,\n    "last_two": %s\n  }',
    formula, numbers(t$SE), numbers(t$df_Satt), numbers(c(joint$Fstat, joint$df_denom))
  )
})
writeLines(c("{", paste(values, collapse = ",\n"), "}"), "tests/covariance/club_sandwich.json")
