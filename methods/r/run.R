# Rscript run.R SCRIPT CHANNEL: loads SCRIPT, then answers each request on the standard input.
# Answers go to the file descriptor CHANNEL. methods/_rsession.py describes the messages.
local({
  arguments <- commandArgs(trailingOnly = TRUE)
  requests <- file("stdin", "rb")
  answers <- file(file.path("/dev/fd", arguments[2]), "wb", raw = TRUE)

  read_item <- function(...) {
    sizes <- readBin(requests, "integer", 3)
    numbers <- readBin(requests, "double", sizes[1])
    texts <- readBin(readBin(requests, "raw", sizes[3]), "character", sizes[2])
    Encoding(texts) <- "UTF-8"
    list(numbers = numbers, texts = texts)
  }

  write_item <- function(numbers, texts) {
    bytes <- writeBin(enc2utf8(texts), raw(), useBytes = TRUE)
    writeBin(c(length(numbers), length(texts), length(bytes)), answers)
    writeBin(numbers, answers)
    writeBin(bytes, answers)
  }

  # Numbers go with their names, or a matrix's row names. A list inside the list gives keys such as "ranef$clinic".
  items_of <- function(value, key = NULL) {
    if (is.data.frame(value)) value <- as.matrix(value)
    if (is.null(value)) return(list())
    if (is.list(value)) {
      if (length(value) && (is.null(names(value)) || any(names(value) == ""))) stop("Each part of the answer needs a name.")
      keys <- if (is.null(key)) names(value) else paste0(key, "$", names(value), recycle0 = TRUE)
      return(unlist(Map(items_of, value, keys), recursive = FALSE, use.names = FALSE))
    }
    if (is.character(value)) return(list(list(double(), c(key, "text", value))))
    list(list(as.double(value), c(key, "numbers", if (is.matrix(value)) rownames(value) else names(value))))
  }

  # Names and versions in turn. The packages that are part of R have its version.
  versions <- function() {
    parts_of_r <- c("base", "compiler", "graphics", "grDevices", "grid", "methods", "parallel", "splines", "stats",
                    "stats4", "tcltk", "tools", "utils", "datasets")
    packages <- setdiff(loadedNamespaces(), parts_of_r)
    c("R", format(getRversion()), rbind(paste0("r-", packages, recycle0 = TRUE), vapply(packages, getNamespaceVersion, "")))
  }

  send <- function(items) {
    items <- c(items, items_of(versions(), "(versions)"))
    flush(stdout())
    writeBin(length(items), answers)
    for (item in items) write_item(item[[1]], item[[2]])
    flush(answers)
  }

  column <- function(item) {
    numbers <- replace(item$numbers, is.nan(item$numbers), NA)
    switch(item$texts[2],
      numbers = numbers,
      logical = as.logical(numbers),
      factor = structure(as.integer(numbers + 1), levels = item$texts[-(1:2)], class = "factor")
    )
  }

  # The variables of the running call of a function.
  frame_of <- function(fitter) {
    for (number in seq_len(sys.nframe())) if (identical(sys.function(number), fitter)) return(sys.frame(number))
    globalenv()
  }

  fit <- function(request, fitter, data, weights) {
    known <- c(request$on_request, list(data = data, weights = weights, formula = NULL))
    given <- c(known[intersect(names(formals(fitter)), names(known))], request$settings)
    # By name, or the data would be written into every call that a fitter keeps.
    call <- as.call(c(fitter, sapply(names(given), as.name, simplify = FALSE)))
    given <- list2env(given, parent = globalenv())
    # As if it were written inside the function: glm() and its like look for `weights` in a formula's environment.
    if (!"formula" %in% names(request$settings)) {
      delayedAssign("formula", as.formula(request$formula, frame_of(fitter)), assign.env = given)
    }
    warned <- character()
    note <- function(condition) {
      warned <<- c(warned, gsub("\\s+", " ", conditionMessage(condition)))
      tryInvokeRestart("muffleWarning")
    }
    set.seed(request$seed)
    began <- Sys.time()
    found <- withCallingHandlers(eval(call, given), warning = note)
    seconds <- as.double(Sys.time() - began, units = "secs")
    if (!is.list(found) || is.object(found)) stop("The function must return a plain list, such as list(coef = ..., se = ...).")
    found$warnings <- unique(c(found[["warnings"]], warned))
    c(found, list(seconds = seconds))
  }

  is_call <- function(term, names) is.call(term) && as.character(term[[1]])[1] %in% names

  # A formula's right side without its random terms, or NULL if it has no others.
  fixed_part <- function(term) {
    if (is_call(term, c("|", "||")) || (is_call(term, c("diag", "us")) && is.null(fixed_part(term[[2]])))) return(NULL)
    if (!is_call(term, c("+", "-", "("))) return(term)
    sides <- Filter(Negate(is.null), lapply(as.list(term)[-1], fixed_part))
    if (length(sides)) as.call(c(term[[1]], sides))
  }

  # Each column of R's X, under its name, as a weighted sum of the rows. A row without a weight is not in the model.
  design <- function(request, fitter, data, weights) {
    if (!"formula" %in% names(formals(fitter))) return(list())
    right <- fixed_part(str2lang(request$formula)[[3]])
    formula <- as.formula(call("~", if (is.null(right)) 1 else right), environment(fitter))
    used <- !is.na(weights)
    frame <- do.call(model.frame, list(formula, data, subset = used, na.action = na.pass, drop.unused.levels = TRUE))
    list(sums = colSums(weights[used] * model.matrix(formula, frame)))
  }

  answer <- function(items) {
    request <- eval(str2lang(items[[1]]$texts), globalenv())
    data <- lapply(items[-1], column)
    names(data) <- vapply(items[-1], function(item) item$texts[1], "")
    fitter <- get(request$fitter, globalenv(), mode = "function", inherits = FALSE)
    task <- switch(request$task, fit = fit, design = function(...) suppressWarnings(design(...)))
    items_of(task(request, fitter, list2DF(data[names(data) != "(weights)"]), data[["(weights)"]]))
  }

  # Whatever the locale and the user's .Rprofile, a formula gives hlik's columns. The script itself may choose otherwise.
  set_conventions <- function() {
    for (locale in c("C.UTF-8", "en_US.UTF-8")) if (!l10n_info()$`UTF-8`) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
    Sys.setlocale("LC_COLLATE", "C")
    options(contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"), na.action = "na.omit")
    options(OutDec = ".", scipen = 0, digits = 7)
  }

  failure <- function(error) items_of(list(error = conditionMessage(error)))
  load <- function() {
    set_conventions()
    library(splines) # for ns() and bs() in a formula
    source(arguments[1], chdir = TRUE, encoding = "UTF-8")
    list()
  }
  send(tryCatch(load(), error = failure))
  while (length(count <- readBin(requests, "integer"))) {
    items <- lapply(seq_len(count), read_item)
    send(tryCatch(answer(items), error = failure))
  }
})
