# Writes random.json: lme4's columns of Z for each line of random.txt. Run from this folder: Rscript random.R
library(splines)
library(lme4)
invisible(Sys.setlocale("LC_COLLATE", "C"))
data <- read.csv("data.csv", check.names = FALSE)
data$g <- factor(data$g)
data$h <- factor(data$h)
weights <- sin(seq_len(nrow(data)))
control <- lmerControl(check.nobs.vs.nRE = "ignore", optimizer = NULL)
answers <- sapply(readLines("random.txt"), function(right) {
  matrices <- getME(lmer(as.formula(paste("y ~", right)), data, control = control), "mmList")
  terms <- unname(Map(function(Z, bar) {
    list(factor = sub(".*\\| ", "", bar), names = I(colnames(Z)), sums = I(unname(colSums(Z * weights))))
  }, matrices, names(matrices)))
  jsonlite::toJSON(list(formula = right, terms = terms), digits = 12, auto_unbox = TRUE)
})
writeLines(c("[", paste(answers, collapse = ",\n"), "]"), "random.json")
