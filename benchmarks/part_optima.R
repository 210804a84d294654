suppressPackageStartupMessages(library(glmmTMB))

# The log-likelihood where glmmTMB's search ends, and whether it calls that converged.
laplace <- function(formula, data, name, zero = "~ 0", dispersion = "~ 1") {
  family <- switch(name, gamma = Gamma("log"), beta = beta_family(), student_t = t_family(), get(name)())
  fit <- glmmTMB(formula, data, family, as.formula(zero), as.formula(dispersion))
  list(loglik = -fit$fit$objective, converged = fit$fit$convergence == 0 && fit$sdr$pdHess)
}
