suppressPackageStartupMessages(library(glmmTMB))
source("random_parts.R")

laplace <- function(formula, data, family) {
  fit <- glmmTMB(formula, data, family)
  estimates(fit, fit)
}

# HL(1,1): the variances by REML, then the coefficients by maximum likelihood with the variances held.
two_stage <- function(formula, data, family) {
  restricted <- glmmTMB(formula, data, family, REML = TRUE)
  start <- list(beta = unname(fixef(restricted)$cond), theta = getME(restricted, "theta"))
  held <- list(theta = factor(rep(NA, length(start$theta))))
  estimates(glmmTMB(formula, data, family, start = start, map = held), restricted)
}

estimates <- function(fit, variance_fit) {
  converged <- function(fit) fit$fit$convergence == 0 && fit$sdr$pdHess
  variances <- VarCorr(variance_fit)$cond
  parts <- random_parts(variances, ranef(fit, condVar = FALSE)$cond)
  theta_se <- sqrt(diag(variance_fit$sdr$cov.fixed)[names(variance_fit$sdr$par.fixed) == "theta"])
  # A term of q effects has q log SDs in theta, then the parameters of its correlations.
  is_log_sd <- unlist(lapply(variances, function(term) seq_len(choose(nrow(term) + 1, 2)) <= nrow(term)))
  c(
    list(
      coef = fixef(fit)$cond,
      se = sqrt(diag(fit$sdr$cov.fixed)[names(fit$sdr$par.fixed) == "beta"]),
      sd_se = parts$sd * theta_se[is_log_sd],
      dispersion = if (family(fit)$family == "gaussian") sigma(fit),
      loglik = -fit$fit$objective,
      converged = converged(fit) && converged(variance_fit)
    ),
    parts
  )
}
