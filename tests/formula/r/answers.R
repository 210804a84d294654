# Writes answers.json: what R makes of each line of formulas.txt. Run from this folder: Rscript answers.R
# A column is pinned by its product with sin(1), sin(2), ..., which any wrong entry changes.
library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))
data <- read.csv("data.csv", check.names = FALSE, stringsAsFactors = TRUE)
weights <- sin(seq_len(nrow(data)))
answers <- sapply(readLines("formulas.txt"), function(right) {
  frame <- model.frame(as.formula(paste("y ~", right)), data)
  X <- model.matrix(terms(frame), frame)
  jsonlite::toJSON(digits = 12, auto_unbox = TRUE, list(
    formula = right, names = I(colnames(X)), terms = I(labels(terms(frame))), assign = I(attr(X, "assign")),
    sums = I(unname(colSums(X * weights))), offset = sum(model.offset(frame) * weights)
  ))
})
writeLines(c("[", paste(answers, collapse = ",\n"), "]"), "answers.json")
