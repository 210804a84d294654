# Calls fitter(formula, data, family, factors) from another script, and writes each numeric vector in the list
# that it returns to <name>.numbers, as doubles. `seconds` is that call alone, without R's start-up or the loading.
arguments <- as.list(commandArgs(trailingOnly = TRUE))
names(arguments) <- c("script", "fitter", "folder", "formula", "family", "columns", "rows", "warm")
source(arguments$script)
fitter <- get(arguments$fitter)
family <- get(arguments$family)()
path <- function(name) file.path(arguments$folder, name)

columns <- strsplit(arguments$columns, ",")[[1]]
rows <- as.numeric(arguments$rows)
data <- as.data.frame(matrix(readBin(path("table"), "double", rows * length(columns)), rows))
names(data) <- columns
factors <- grep("^g", columns, value = TRUE)
data[factors] <- lapply(data[factors], factor)

if (as.logical(arguments$warm)) {
  toy <- data.frame(y = as.numeric(1:60 %% 7 < 1:60 %% 6), g0 = factor(1:60 %% 6))
  invisible(suppressWarnings(suppressMessages(fitter(y ~ 1 + (1 | g0), toy, family, "g0"))))
}

warned <- character()
note <- function(condition) {
  warned <<- c(warned, gsub("\\s+", " ", conditionMessage(condition)))
  invokeRestart("muffleWarning")
}
seconds <- system.time(
  answer <- withCallingHandlers(fitter(as.formula(arguments$formula), data, family, factors), warning = note)
)[["elapsed"]]

answer$seconds <- seconds
for (name in names(answer)) writeBin(as.double(answer[[name]]), path(paste0(name, ".numbers")))
writeLines(unique(warned), path("warnings"))
