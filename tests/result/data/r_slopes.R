# Writes r_slopes.json: R's answers for slopes, weights and Satterthwaite's tests. Needs lme4, lmerTest and jsonlite.
suppressMessages(library(lmerTest))

rows <- c(1, 2, 50, 180)
sleep <- transform(sleepstudy, w = 1 + Days %% 3)
slopes <- lmer(Reaction ~ Days + (Days | Subject), sleep)
weighted <- lmer(Reaction ~ Days + (1 | Subject), sleep, weights = w)
new <- data.frame(Days = c(2.5, 12, 3), Subject = c("308", "372", "new"))

ml <- function(formula) lmer(formula, sleep, REML = FALSE)
gain <- function(small, large, ...) 2 * as.numeric(logLik(large, ...) - logLik(small, ...))
both <- ml(Reaction ~ Days + (Days | Subject))
intercepts <- ml(Reaction ~ Days + (1 | Subject))

chicks <- lmer(weight ~ Time + Diet + (Time | Chick), ChickWeight)

jsonlite::write_json(list(
  cov = unclass(VarCorr(slopes)$Subject)[1:2, 1:2],
  aic = AIC(slopes),
  fitted = fitted(slopes)[rows],
  new = transform(new, mean = predict(slopes, new, allow.new.levels = TRUE)),
  weighted_residuals = residuals(weighted, "pearson")[rows],
  lr_slope = gain(intercepts, both),
  lr_correlation = gain(ml(Reaction ~ Days + (Days || Subject)), both),
  lr_first_variance = gain(lm(Reaction ~ Days, sleep), intercepts),
  lr_first_variance_reml = gain(lm(Reaction ~ Days, sleep), lmer(Reaction ~ Days + (1 | Subject), sleep), REML = TRUE),
  chick_df = coef(summary(chicks))[, "df"],
  chick_p = coef(summary(chicks))[, "Pr(>|t|)"],
  chick_diet = unlist(anova(chicks)["Diet", c("F value", "DenDF", "Pr(>F)")])
), "r_slopes.json", digits = I(8), auto_unbox = TRUE)
