suppressPackageStartupMessages(library(glmmTMB))

laplace <- function(formula, data, family, factors) {
  fit <- glmmTMB(formula, data, family)
  estimates(fit, fit, factors)
}

# HL(1,1): the variances by REML, then the coefficients by maximum likelihood with the variances held.
two_stage <- function(formula, data, family, factors) {
  restricted <- glmmTMB(formula, data, family, REML = TRUE)
  start <- list(beta = unname(fixef(restricted)$cond), theta = getME(restricted, "theta"))
  held <- list(theta = factor(rep(NA, length(factors))))
  estimates(glmmTMB(formula, data, family, start = start, map = held), restricted, factors)
}

estimates <- function(fit, variance_fit, factors) {
  converged <- function(fit) fit$fit$convergence == 0 && fit$sdr$pdHess
  variances <- VarCorr(variance_fit)$cond
  sd <- sqrt(unlist(variances))
  log_sd_se <- sqrt(diag(variance_fit$sdr$cov.fixed)[names(variance_fit$sdr$par.fixed) == "theta"])
  order <- match(factors, names(variances))
  effects <- lapply(ranef(fit, condVar = FALSE)$cond[factors], `[[`, 1)
  c(
    list(
      coef = fixef(fit)$cond,
      se = sqrt(diag(fit$sdr$cov.fixed)[names(fit$sdr$par.fixed) == "beta"]),
      sd = sd[order],
      sd_se = (sd * log_sd_se)[order],
      loglik = -fit$fit$objective,
      converged = converged(fit) && converged(variance_fit)
    ),
    setNames(effects, paste0("ranef_", factors))
  )
}
