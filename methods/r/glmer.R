suppressPackageStartupMessages(library(lme4))
source("lme4_control.R")
source("random_parts.R")

laplace <- function(formula, data, family) estimates(glmer(formula, data, family, checked(glmerControl)))

restricted <- function(formula, data) {
  fit <- lmer(formula, data, control = checked(lmerControl))
  c(estimates(fit), dispersion = sigma(fit))
}

estimates <- function(fit) {
  coef <- fixef(fit, add.dropped = TRUE)
  c(
    list(
      coef = coef,
      se = setNames(sqrt(diag(as.matrix(vcov(fit)))), names(fixef(fit)))[names(coef)],
      loglik = logLik(fit),
      converged = passed_checks(fit@optinfo$conv)
    ),
    random_parts(VarCorr(fit), ranef(fit, condVar = FALSE))
  )
}

# Negative codes are failed checks of the gradient or Hessian; positive ones only advise rescaling. The Hessian's code
# replaces the gradient's, so a failed check may be left only in the messages.
passed_checks <- function(checks) {
  failed <- grepl("failed to converge|unable to evaluate", unlist(checks$lme4$messages))
  checks$opt == 0 && !any(checks$lme4$code < 0) && !any(failed)
}
