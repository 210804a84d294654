suppressPackageStartupMessages(library(lme4))

laplace <- function(formula, data, family, factors) {
  fit <- glmer(formula, data, family)
  coef <- fixef(fit, add.dropped = TRUE)
  checks <- fit@optinfo$conv
  effects <- lapply(ranef(fit, condVar = FALSE)[factors], `[[`, 1)
  c(
    list(
      coef = coef,
      se = sqrt(diag(as.matrix(vcov(fit))))[names(coef)],
      sd = sqrt(unlist(VarCorr(fit)[factors])),
      loglik = logLik(fit),
      # Negative codes are failed checks of the gradient or Hessian; positive ones only advise rescaling.
      converged = checks$opt == 0 && !any(checks$lme4$code < 0)
    ),
    setNames(effects, paste0("ranef_", factors))
  )
}
