suppressPackageStartupMessages(library(rstanarm))

# One of the default four chains, at its default length: effective draws per second do not depend on how many run.
posterior <- function(formula, data, family, factors) {
  fit <- stan_glmer(formula, data, family, chains = 1, refresh = 0, seed = 1)
  draws <- as.array(fit)
  kind <- dimnames(draws)[[3]]
  variances <- startsWith(kind, "Sigma[")
  draws[, , variances] <- sqrt(draws[, , variances])
  kept <- !startsWith(kind, "b[")
  draws <- draws[, , kept, drop = FALSE]
  list(draws = draws, shape = dim(draws), converged = max(fit$stan_summary[kind[kept], "Rhat"]) < 1.05)
}
