fit <- function(data, family) {
  model <- MASS::glmmPQL(y ~ x, random = ~ 1 | subject, family = family, data = data, verbose = FALSE)
  table <- summary(model)$tTable
  list(
    coef = table[, "Value"],
    se = table[, "Std.Error"],
    p_value = table[, "p-value"],
    sd = c(subject = sqrt(nlme::getVarCov(model)[1, 1]))
  )
}
