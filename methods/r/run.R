# Rscript run.R SCRIPT CHANNEL: loads SCRIPT, then calls a function in it for each request on the standard input.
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

  send <- function(items) {
    flush(stdout())
    writeBin(length(items), answers)
    for (item in items) write_item(item[[1]], item[[2]])
    flush(answers)
  }

  column <- function(item) {
    numbers <- replace(item$numbers, is.nan(item$numbers), NA)
    levels <- item$texts[-(1:2)]
    switch(item$texts[2],
      numbers = numbers,
      logical = as.logical(numbers),
      factor(levels[numbers + 1], levels, ordered = item$texts[2] == "ordered")
    )
  }

  answer <- function(items) {
    request <- eval(str2lang(items[[1]]$texts), globalenv())
    data <- lapply(items[-1], column)
    names(data) <- vapply(items[-1], function(item) item$texts[1], "")
    known <- c(request$on_request, list(data = list2DF(data[names(data) != "(weights)"]), weights = data[["(weights)"]]))
    fitter <- get(request$fitter, globalenv(), mode = "function", inherits = FALSE)
    given <- c(known[intersect(names(formals(fitter)), names(known))], request$settings)
    # By name, or the data would be written into every call that a fitter keeps.
    call <- as.call(c(fitter, sapply(names(given), as.name, simplify = FALSE)))
    warned <- character()
    note <- function(condition) {
      warned <<- c(warned, gsub("\\s+", " ", conditionMessage(condition)))
      tryInvokeRestart("muffleWarning")
    }
    set.seed(request$seed)
    began <- Sys.time()
    found <- withCallingHandlers(eval(call, given, globalenv()), warning = note)
    seconds <- as.double(Sys.time() - began, units = "secs")
    if (!is.list(found) || is.object(found)) stop("The function must return a plain list, such as list(coef = ..., se = ...).")
    found$warnings <- unique(c(found[["warnings"]], warned))
    items_of(c(found, list(seconds = seconds)))
  }

  failure <- function(error) items_of(list(error = conditionMessage(error)))
  load <- function() {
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
