# Writes r_means.json, with lme4 2.0.6, lmerTest, pbkrtest, car, emmeans and glmmTMB. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(glmmTMB); library(jsonlite)})
tight <- lmerControl(optCtrl = list(xtol_abs = 1e-12, ftol_abs = 1e-12))
numbers <- function(table) {
  found <- as.data.frame(summary(table, infer = TRUE))
  list(estimate = found[[attr(summary(table), "estName")]], se = found$SE, df = found$df,
       lower = found[[grep("LCL|lower", names(found))]], upper = found[[grep("UCL|upper", names(found))]],
       p_value = found$p.value, contrast = as.character(found$contrast))
}
tests <- function(table) list(F = table[["F value"]], df = table$NumDF, df_denominator = table$DenDF)

# Unbalanced: every seventh row is left out.
oats <- as.data.frame(nlme::Oats)[seq_len(72) %% 7 != 0, ]
oats$Block <- as.character(oats$Block)
split <- lmer(yield ~ Variety * factor(nitro) + (1 | Block / Variety), oats, control = tight)
slopes <- lmer(yield ~ Variety * nitro + I(nitro^2) + (1 | Block / Variety), oats, control = tight)
means <- emmeans(split, ~ nitro | Variety, lmer.df = "satterthwaite")
trends <- emtrends(slopes, ~ Variety, "nitro", lmer.df = "satterthwaite", delta.var = 1e-7)
gap <- subset(oats, !(Variety == "Victory" & nitro == 0.6))
empty <- suppressMessages(lmer(yield ~ Variety * factor(nitro) + (1 | Block / Variety), gap, control = tight))
logged <- lmer(log(yield) ~ Variety + nitro + (1 | Block / Variety), oats, control = tight)

crossed <- Penicillin[seq_len(144) %% 5 != 0, ]
crossed$third <- factor(seq_len(nrow(crossed)) %% 3)
crossed$half <- as.integer(crossed$sample) > 3
plates <- lmer(diameter ~ third + half + (1 | plate) + (1 | sample), crossed, control = tight)

ticks <- glmmTMB(TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | LOCATION), grouseticks, nbinom2)
years <- emmeans(ticks, ~ YEAR, type = "response")
rows <- predict(ticks, grouseticks[c(1, 100, 250, 400), ], se.fit = TRUE)

write_json(list(
  means = numbers(means), tukey = numbers(pairs(means)),
  holm = numbers(contrast(means, "trt.vs.ctrl", adjust = "holm")),
  own = numbers(contrast(means, list(line = c(-3, -1, 1, 3), bend = c(1, -1, -1, 1)), adjust = "bonferroni")),
  kenward_roger_means = numbers(emmeans(split, ~ Variety, lmer.df = "kenward-roger")),
  trends = numbers(trends), trend_pairs = numbers(pairs(trends)),
  empty_pairs = numbers(pairs(emmeans(empty, ~ nitro, lmer.df = "satterthwaite"))),
  geometric = numbers(emmeans(logged, ~ Variety, type = "response", lmer.df = "satterthwaite")),
  type_3 = tests(anova(split, type = 3)), type_3_slopes = tests(anova(slopes, type = 3)),
  type_2 = car::Anova(split, type = 2)$Chisq, type_2_slopes = car::Anova(slopes, type = 2)$Chisq,
  type_2_empty = as.list(car::Anova(empty, type = 2)[c("Chisq", "Df")]),
  kenward_roger = tests(anova(split, type = 3, ddf = "Kenward-Roger")),
  kenward_roger_crossed = tests(anova(plates, ddf = "Kenward-Roger")),
  kenward_roger_crossed_se = unname(sqrt(diag(as.matrix(pbkrtest::vcovAdj(plates))))),
  years = numbers(years), year_ratios = numbers(pairs(years)),
  known_groups = list(estimate = rows$fit, se = unname(rows$se.fit)),
  drop1 = drop1(lme4::lmer(formula(slopes), oats, REML = FALSE), test = "Chisq")$LRT[-1]
), "r_means.json", digits = 8, na = "null")
