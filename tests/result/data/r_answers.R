# Writes r_answers.json, the numbers that the tests of a fit's tables, tests and predictions are held to.
# Run in this folder: Rscript r_answers.R
suppressMessages({library(lme4); library(glmmTMB); library(splines)})
tight <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-9))
ROWS <- 1:12

describe <- function(m) list(
  aic = AIC(m), bic = BIC(m), fitted = unname(fitted(m)[ROWS]),
  population_eta = unname(predict(m, re.form = NA)[ROWS]),
  residuals = sapply(c("response", "pearson", "deviance"), \(k) unname(residuals(m, k)[ROWS]), simplify = FALSE))
lr <- function(small, large) {
  table <- anova(small, large)
  list(statistic = table$Chisq[2], df = table$Df[2], p_value = table$`Pr(>Chisq)`[2])
}

cgd <- transform(survival::cgd, days = tstop - tstart, sex = factor(sex, c("female", "male")))
infections <- function(formula) glmer(formula, cgd, poisson, control = tight)
spline <- infections(status ~ treat + sex + ns(age, df = 3) + offset(log(days)) + (1 | id))
b <- fixef(spline); V <- as.matrix(vcov(spline)); age <- 4:6
basis <- ns(cgd$age, df = 3)
ratio <- function(x) {
  L <- sweep(predict(basis, x), 2, predict(basis, 12))
  estimate <- drop(L %*% b[age]); margin <- qnorm(0.975) * sqrt(rowSums((L %*% V[age, age]) * L))
  list(value = x, ratio = exp(estimate), lower = exp(estimate - margin), upper = exp(estimate + margin))
}
wald <- confint(spline, parm = "beta_", method = "Wald", level = 0.9)
statistic <- drop(b[age] %*% solve(V[age, age], b[age]))
new <- data.frame(treat = c("placebo", "rIFN-g", "placebo"), sex = c("male", "female", "male"),
                  age = c(3, 20, 50), days = c(365, 100, 30), id = c(2, 5, 9999))

herds <- function(link, formula = cbind(incidence, size - incidence) ~ period + (1 | herd))
  glmer(formula, cbpp, binomial(link), control = tight)
cloglog <- glmmTMB(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial("cloglog"))
ticks <- glmmTMB(TICKS ~ YEAR + (1 | BROOD), grouseticks, nbinom2)
glm_residuals <- function(family, y, mu, weights = 1) list(
  response = (y - mu)[ROWS], pearson = ((y - mu) * sqrt(weights / family$variance(mu)))[ROWS],
  deviance = (sign(y - mu) * sqrt(family$dev.resids(y, mu, weights)))[ROWS])
describe_tmb <- function(m, ...) list(
  aic = AIC(m), bic = BIC(m), fitted = fitted(m)[ROWS], population_eta = predict(m, re.form = NA)[ROWS],
  residuals = glm_residuals(..., mu = fitted(m)))

answers <- list(
  source = paste(R.version.string, "with lme4", packageVersion("lme4"), "and glmmTMB", packageVersion("glmmTMB")),
  poisson = describe(spline),
  logit = describe(herds("logit")),
  cloglog = describe_tmb(cloglog, binomial(), with(cbpp, incidence / size), weights = cbpp$size),
  nbinom2 = describe_tmb(ticks, MASS::negative.binomial(sigma(ticks)), grouseticks$TICKS),
  gaussian = describe(lmer(Reaction ~ Days + (1 | Subject), sleepstudy, REML = FALSE)),
  coef_table = list(term = names(b), estimate = unname(b), lower = unname(wald[, 1]), upper = unname(wald[, 2]),
                    z = unname(coef(summary(spline))[, 3]), p_value = unname(coef(summary(spline))[, 4])),
  wald_age = list(statistic = statistic, df = 3, p_value = pchisq(statistic, 3, lower.tail = FALSE)),
  lr_age = lr(infections(status ~ treat + sex + offset(log(days)) + (1 | id)), spline),
  lr_period = lr(herds("logit", cbind(incidence, size - incidence) ~ (1 | herd)), herds("logit")),
  lr_variance = lr(glmer(TICKS ~ YEAR + (1 | BROOD), grouseticks, poisson, control = tight),
                   glmer(TICKS ~ YEAR + (1 | BROOD) + (1 | LOCATION), grouseticks, poisson, control = tight)),
  curve = ratio(c(1, 5, 12, 30, 44, 50)),
  new = c(new, list(mean = unname(predict(spline, new, type = "response", allow.new.levels = TRUE)))))
lines <- sapply(names(answers), \(n) sprintf('"%s": %s', n, jsonlite::toJSON(answers[[n]], auto_unbox = TRUE, digits = I(8))))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "r_answers.json")
