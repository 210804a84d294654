# From version 1.1-38, lme4 skips the Hessian and the checks of convergence in a large model. Without the Hessian,
# glmer's standard errors ignore that the variances are estimated, and are too small.
checked <- function(control) {
  limits <- list(check.conv.nobsmax = Inf, check.conv.nparmax = Inf)
  do.call(control, c(list(calc.derivs = TRUE), limits[names(limits) %in% names(formals(control))]))
}
