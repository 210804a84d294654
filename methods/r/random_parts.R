# The SDs, correlations and effects in lme4's or glmmTMB's VarCorr() and ranef(), named as "g0" or "x1|g0".
random_parts <- function(variances, effects) {
  label <- function(columns, factor) ifelse(columns == "(Intercept)", factor, paste0(columns, "|", factor))
  sd <- corr <- ranef <- NULL
  for (term in seq_along(variances)) {
    factor <- sub("[.][0-9]+$", "", names(variances)[term]) # a factor's second term is "g0.1"
    labels <- label(rownames(variances[[term]]), factor)
    sd <- c(sd, setNames(attr(variances[[term]], "stddev"), labels))
    pairs <- lower.tri(variances[[term]])
    names <- t(outer(labels, labels, paste, sep = ","))[pairs]
    if (any(pairs)) corr <- c(corr, setNames(attr(variances[[term]], "correlation")[pairs], names))
  }
  for (factor in names(effects)) {
    ranef <- c(ranef, setNames(as.list(effects[[factor]]), label(names(effects[[factor]]), factor)))
  }
  list(sd = sd, corr = corr, ranef = ranef)
}
