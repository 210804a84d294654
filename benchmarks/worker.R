# One peer in R on one data set. As worker.py does, it appends a line of JSON to a log when ready, and after each fit.
arguments <- as.list(commandArgs(trailingOnly = TRUE))
names(arguments) <- c("package", "peer", "formula", "family", "table", "columns", "rows", "log", "most", "enough", "slow",
                      "zero", "dispersion")
suppressPackageStartupMessages(library(arguments$package, character.only = TRUE))
family <- arguments$family

fit_lme4 <- function(formula, data) {
  control <- glmerControl(calc.derivs = TRUE) # or a large model gets no Hessian, which its standard errors need
  switch(family,
    gaussian = lmer(formula, data, REML = FALSE),
    nbinom2 = glmer.nb(formula, data, control = control),
    glmer(formula, data, family, control)
  )
}

describe_tmb <- function(fit, criterion) {
  list(loglik = -fit$fit$objective, criterion = criterion, converged = fit$fit$convergence == 0 && fit$sdr$pdHess)
}

# Each does what is off the clock, and returns the call that is timed.
peers <- list(
  glmer = function(formula, data) function() {
    fit <- fit_lme4(formula, data)
    vcov(fit)
    checks <- fit@optinfo$conv
    # Negative codes are failed checks of the gradient or Hessian; positive ones only advise rescaling.
    list(loglik = c(logLik(fit)), criterion = "agh1", converged = checks$opt == 0 && !any(checks$lme4$code < 0))
  },
  `glmer-profile` = function(formula, data) {
    fit <- fit_lme4(formula, data)
    function() list(converged = !anyNA(confint(fit, method = "profile", quiet = TRUE)))
  },
  glmmTMB = function(formula, data) function() {
    describe_tmb(glmmTMB(formula, data, get(family)(), as.formula(arguments$zero), as.formula(arguments$dispersion)), "agh1")
  },
  `glmmTMB-REML` = function(formula, data) function() {
    describe_tmb(glmmTMB(formula, data, get(family)(), dispformula = as.formula(arguments$dispersion), REML = TRUE), "hl01")
  },
  # The same spline, with the random intercept as one more smooth. Its criterion is that of a working model.
  bam = function(formula, data) {
    terms <- sub("s\\((\\w+)\\)", 's(\\1, bs = "cr")', labels(terms(formula)))
    formula <- reformulate(sub("1 \\| (\\w+)", 's(\\1, bs = "re")', terms), "y")
    function() list(converged = bam(formula, get(family)(), data, discrete = TRUE)$converged)
  },
  clmm = function(formula, data) {
    data$y <- ordered(data$y)
    function() {
      fit <- clmm(formula, data)
      list(loglik = fit$logLik, criterion = "agh1", converged = fit$optRes$convergence == 0 && all(diag(vcov(fit)) > 0))
    }
  },
  `glmmTMB-two-stage` = function(formula, data) function() {
    first <- glmmTMB(formula, data, get(family)(), REML = TRUE)
    known <- list(beta = unname(fixef(first)$cond), theta = getME(first, "theta"))
    held <- list(theta = factor(NA * known$theta))
    describe_tmb(glmmTMB(formula, data, get(family)(), start = known, map = held), "hl11")
  },
  # One of the default four chains, at its default length: effective draws per second do not depend on how many run.
  rstanarm = function(formula, data) function() {
    draws <- as.matrix(stan_glmer(formula, data, family, chains = 1, refresh = 0, seed = 1))
    draws <- draws[, !startsWith(colnames(draws), "b["), drop = FALSE]
    list(ess = min(apply(draws, 2, rstan::ess_bulk)), converged = max(apply(draws, 2, rstan::Rhat)) < 1.05)
  }
)
prepare <- peers[[arguments$peer]]
quietly <- function(value) suppressWarnings(suppressMessages(value))

write_line <- function(fields) {
  fields <- Filter(function(value) is.character(value) || is.finite(value), fields)
  values <- vapply(fields, function(value) if (is.character(value)) dQuote(value, FALSE) else sprintf("%.15g", value), "")
  cat("{", paste(sprintf('"%s": %s', names(fields), values), collapse = ", "), "}\n", sep = "", file = arguments$log, append = TRUE)
}

columns <- strsplit(arguments$columns, ",")[[1]]
rows <- as.numeric(arguments$rows)
data <- setNames(as.data.frame(matrix(readBin(arguments$table, "double", rows * length(columns)), rows)), columns)
for (name in grep("^g", columns, value = TRUE)) data[[name]] <- factor(as.integer(data[[name]]))

if (arguments$peer != "rstanarm") {
  toy <- data.frame(y = as.numeric(1:60 %% 7 < 1:60 %% 6), g0 = factor(1:60 %% 6), x1 = sin(1:60), x3 = cos(1:60))
  invisible(try(quietly(prepare(y ~ 1 + (1 | g0), toy)()), silent = TRUE))
}
call <- quietly(prepare(as.formula(arguments$formula), data))
since <- function(time) as.numeric(Sys.time() - time, units = "secs")

write_line(list())
began <- Sys.time()
for (runs in seq_len(as.integer(arguments$most))) {
  start <- Sys.time()
  answer <- quietly(call())
  status <- if (isTRUE(answer$converged)) "converged" else "not_converged"
  write_line(c(list(seconds = since(start), status = status), answer[names(answer) != "converged"]))
  if (since(began) > as.numeric(if (runs >= 3) arguments$enough else arguments$slow)) break
}
