# The R programs that the paper timed, besides two-stage glmmTMB. Each loads only its own package.
source("../../../methods/r/lme4_control.R")

quadrature <- function(formula, data, family, factors) {
  fit <- lme4::glmer(formula, data, family, checked(lme4::glmerControl), nAGQ = 9)
  checks <- fit@optinfo$conv
  list(converged = checks$opt == 0 && !any(grepl("failed to converge", unlist(checks$lme4$messages))))
}

# The paper ran four chains of 1,000 draws in parallel, so its time is that of the slowest. Two chains estimate that
# on any machine.
stan <- function(formula, data, family, factors) {
  fit <- rstanarm::stan_glmer(formula, data, family, chains = 2, iter = 2000, seed = 1, refresh = 0,
                              cores = min(2, parallel::detectCores()))
  list(
    converged = max(fit$stan_summary[, "Rhat"], na.rm = TRUE) < 1.1,
    slowest_chain = max(rowSums(rstan::get_elapsed_time(fit$stanfit)))
  )
}
