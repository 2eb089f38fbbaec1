# Reads one call a line from standard input, and writes lavaan's answer as a line of JSON.
suppressMessages({library(lavaan); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))

column <- function(rows, name) {
  rows <- rows[!rows$op %in% c("==", "<", ">"), ]
  group <- if (is.null(rows$group)) rep(1, nrow(rows)) else match(rows$group, unique(rows$group))
  swap <- rows$op == "~~" & rows$lhs > rows$rhs
  keys <- paste0(ifelse(swap, rows$rhs, rows$lhs), rows$op, ifelse(swap, rows$lhs, rows$rhs), "@", group)
  as.list(setNames(rows[[name]], ifelse(rows$op == ":=", rows$lhs, keys)))
}

normalized <- function(fit) {
  parts <- resid(fit, type = "normalized")
  square <- (if (lavInspect(fit, "ngroups") > 1) parts[[1]] else parts)$cov
  keep <- outer(rownames(square), rownames(square), "<=")
  as.list(setNames(square[keep], outer(rownames(square), rownames(square), paste, sep = "~~")[keep]))
}

answer <- function(request) {
  data <- read.csv(text = request$data)
  arguments <- c(list(model = request$model), request$arguments)
  # Without this, 0.7 refuses these estimators for continuous data.
  if (is.null(arguments$ordered) && arguments$estimator %in% c("WLSM", "WLSMV")) arguments$ordered <- FALSE
  if (request$from_moments) {
    parts <- if (is.null(data$g)) list(data) else split(data[names(data) != "g"], data$g)
    arguments <- c(arguments, list(sample.cov = lapply(parts, cov), sample.nobs = sapply(parts, nrow)))
    if (isTRUE(arguments$meanstructure)) arguments$sample.mean <- lapply(parts, colMeans)
  } else arguments$data <- data
  fit <- do.call(request$name, arguments)
  if (!lavInspect(fit, "converged")) return(list(skipped = "not converged"))
  rows <- parTable(fit)
  if (anyNA(rows$se) || !lavInspect(fit, "post.check")) return(list(skipped = "improper or not identified"))
  if (max(rows$se / pmax(1, abs(rows$est))) > 1) return(list(skipped = "hardly identified"))
  list(outputs = Filter(length, list(
    estimates = column(rows, "est"),
    errors = column(rows, "se"),
    standardized_estimates = column(standardizedSolution(fit, se = FALSE), "est.std"),
    indices = as.list(unclass(fitMeasures(fit))),
    normalized_residuals = if (request$normalized) normalized(fit))))
}

input <- file("stdin", "r")
while (length(line <- readLines(input, n = 1))) {
  invisible(capture.output(found <- tryCatch(suppressWarnings(answer(fromJSON(line))),
    error = function(e) list(skipped = paste("error:", substr(conditionMessage(e), 1, 60))))))
  cat(toJSON(found, digits = I(9), auto_unbox = TRUE, na = "null"), "\n", sep = "")
  flush(stdout())
}
