# Writes r_answers.json: Rscript r_answers.R, in this folder. The data sets are R's own, and those of glmmTMB and lme4.
suppressPackageStartupMessages({
  library(glmmTMB)
  library(mgcv)
  library(mmrm)
  library(emmeans)
})
chicks <- subset(as.data.frame(ChickWeight), Time %in% c(2, 6, 12, 18, 21))
chicks <- transform(chicks, visit = factor(Time), Chick = factor(as.character(Chick)))
seizures <- transform(epil2, visit = factor(period), time = numFactor(period^2))
ticks <- transform(lme4::grouseticks, h = cHEIGHT / 100)
air <- transform(na.omit(airquality), Month = factor(Month))

of_tmb <- function(fit) {
  table <- coef(summary(fit))$cond
  list(loglik = c(logLik(fit)), coef = table[, 1], se = table[, 2], cov = c(VarCorr(fit)$cond[[1]]), fitted = fitted(fit)[1:5])
}
of_counts <- function(name) {
  of_tmb(glmmTMB(as.formula(sprintf("y ~ lbase + trt + %s(0 + visit | subject)", name)), seizures, poisson))
}

of_mmrm <- function(term) {
  formula <- as.formula(paste("log(weight) ~ Diet * visit +", term))
  last <- function(fit) subset(summary(pairs(emmeans(fit, ~ Diet | visit))), visit == "21")
  fit <- mmrm(formula, chicks, optimizer = "nlminb")
  adjusted <- mmrm(formula, chicks, optimizer = "nlminb", method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  joint <- df_md(adjusted, diag(20)[9:20, ])
  list(
    loglik = c(logLik(fit)), coef = coef(fit), se = sqrt(diag(vcov(fit))), cov = c(VarCorr(fit)),
    contrast = last(fit)$estimate, contrast_se = last(fit)$SE, contrast_df = last(fit)$df,
    adjusted_se = last(adjusted)$SE, F = joint$f_stat, df = joint$denom_df
  )
}

of_gam <- function(formula, data, family, rows) {
  fit <- gam(formula, family, data, method = "REML")
  tests <- summary(fit)$s.table
  is_curve <- !sapply(fit$smooth, inherits, "random.effect")
  eta <- predict(fit, data[rows, ], se.fit = TRUE, exclude = rownames(tests)[!is_curve])
  list(names = I(rownames(tests)[is_curve]), edf = I(tests[is_curve, 1]), p = I(tests[is_curve, 4]), eta = c(eta$fit), se = c(eta$se.fit))
}

answers <- list(
  terms = sapply(c("ar1", "hetar1", "cs", "homcs", "homdiag", "toep", "homtoep"), of_counts, simplify = FALSE),
  ou = of_tmb(glmmTMB(y ~ lbase + trt + ou(0 + time | subject), seizures, poisson)),
  residuals = lapply(
    c(us = "us", ar1 = "ar1", hetar1 = "ar1h", cs = "csh", homcs = "cs", toep = "toeph", homtoep = "toep"),
    function(name) of_mmrm(paste0(name, "(visit | Chick)"))
  ),
  residual_ou = of_mmrm("sp_exp(Time | Chick)"),
  smooths = list(
    two = of_gam(Ozone ~ s(Wind, bs = "cr") + s(Temp, bs = "cr", k = 6) + s(Month, bs = "re"), air, gaussian, seq(1, 111, 10)),
    by = of_gam(TICKS ~ YEAR + s(h, by = YEAR, bs = "cr", k = 5), ticks, poisson, seq(1, 403, 30))
  )
)
jsonlite::write_json(rapply(answers, unname, how = "replace"), "r_answers.json", digits = 8, auto_unbox = TRUE)
