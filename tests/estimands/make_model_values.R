# Writes model_values.json: Rscript tests/estimands/make_model_values.R, from the repository's root.
# The mixed model is lme4's, with pbkrtest's df. The GEE is geepack's, with its plain sandwich.
d <- read.csv("tests/fixtures/r_trial.csv")
d <- d[order(d$school), ]
d$arm <- relevel(factor(d$arm), "control")
d$z <- ave(d$x, d$school)
centred <- function(x) scale(x, scale = FALSE)
d$xc <- centred(d$x)[, 1]
blocks <- centred(model.matrix(~ factor(block), d)[, -1])
formulas <- list(
  "y ~ T" = y ~ T,
  "y ~ T + block + z" = y ~ T + factor(block) + z,
  "y ~ T + pair" = y ~ T + factor(pair),
  "y ~ T*block" = y ~ T * blocks,
  "y ~ T*block + x" = y ~ T * blocks + x,
  "y ~ T*x + block" = y ~ T * xc + factor(block),
  "y ~ arm + x" = y ~ arm + x
)
values <- lapply(formulas, function(formula) {
  mixed <- lme4::lmer(update(formula, . ~ . + (1 | school)), d,
    control = lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-8))
  )
  gee <- do.call(geepack::geeglm, list(formula,
    data = d, id = d$school, corstr = "exchangeable",
    control = geepack::geese.control(epsilon = 1e-12, maxit = 500)
  ))
  names <- names(lme4::fixef(mixed))
  rows <- grep("^(T|arm[^:]*)$", names)
  adjusted <- pbkrtest::vcovAdj(mixed)
  df <- sapply(rows, function(i) pbkrtest::Lb_ddf(1 * (seq_along(names) == i), vcov(mixed), adjusted))
  ratio <- unname(lme4::getME(mixed, "theta"))^2
  list(
    mixed = unname(cbind(lme4::fixef(mixed)[rows], sqrt(diag(as.matrix(vcov(mixed))))[rows], df)),
    gee = unname(cbind(coef(gee), sqrt(diag(vcov(gee))))[rows, , drop = FALSE]),
    icc = c(ratio / (1 + ratio), unname(gee$geese$alpha))
  )
})
jsonlite::write_json(values, "tests/estimands/model_values.json", digits = 10, pretty = TRUE)
