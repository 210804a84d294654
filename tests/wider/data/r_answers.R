# Writes r_answers.json: Rscript r_answers.R, in this folder. The data sets are lme4's, nlme's and survival's.
suppressPackageStartupMessages({
  library(glmmTMB)
  library(ordinal)
  library(survival)
  library(emmeans)
})
ticks <- transform(lme4::grouseticks, h = cHEIGHT / 100, grade = ordered(findInterval(TICKS, c(1, 3, 10))))
rats <- as.data.frame(nlme::BodyWeight)
rows <- c(1, 100, 150)

of_tmb <- function(fit, data) {
  table <- do.call(rbind, coef(summary(fit)))
  mean <- predict(fit, data[rows, ], type = "response", re.form = NA, se.fit = TRUE)
  if (length(ranef(fit)$zi)) { # re.form = NA leaves the zeros' random effects in
    drawn <- plogis(-getME(fit, "Xzi")[rows, ] %*% fixef(fit)$zi)
    mean <- list(fit = predict(fit, data[rows, ], type = "conditional", re.form = NA) * as.vector(drawn))
  }
  list(loglik = c(logLik(fit)), coef = table[, 1], se = table[, 2], fitted = fitted(fit)[rows], mean = mean$fit, mean_se = mean$se.fit)
}

of_clmm <- function(link) {
  fit <- clmm(grade ~ YEAR + h + (1 | BROOD), ticks, link = link)
  means <- summary(emmeans(fit, ~ YEAR | grade, mode = "prob"))
  list(loglik = fit$logLik, coef = coef(fit), se = sqrt(diag(vcov(fit)))[names(coef(fit))], means = means$prob, means_se = means$SE)
}

weibull <- survreg(Surv(time, status) ~ age + factor(sex), cancer)
median <- predict(weibull, data.frame(age = 60, sex = 2), type = "uquantile", p = 0.5, se.fit = TRUE)

answers <- list(
  inflated = of_tmb(glmmTMB(TICKS ~ YEAR + h + (1 | BROOD) + (1 | LOCATION), ticks, poisson, ~h), ticks),
  hurdle = of_tmb(glmmTMB(TICKS ~ YEAR + h + (1 | BROOD), ticks, truncated_nbinom2, ~ h + (1 | BROOD), ~h), ticks),
  tweedie = of_tmb(glmmTMB(TICKS ~ YEAR + h + (1 | BROOD), ticks, tweedie), ticks),
  spread = of_tmb(glmmTMB(weight ~ Time + Diet + (Time | Rat), rats, dispformula = ~Diet), rats),
  logit = of_clmm("logit"),
  probit = of_clmm("probit"),
  weibull = list(
    loglik = weibull$loglik[2], coef = -coef(weibull) / weibull$scale, shape = 1 / weibull$scale,
    log_median = median$fit, log_median_se = median$se.fit
  )
)
jsonlite::write_json(rapply(answers, unname, how = "replace"), "r_answers.json", digits = 8, auto_unbox = TRUE)
