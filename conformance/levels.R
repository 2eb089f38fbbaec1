# Reads one two-level call a line from standard input, and writes lavaan's answer as a line of JSON.
suppressMessages({library(lavaan); library(jsonlite)})

answer <- function(request) {
  data <- read.csv(text = request$data)
  fit <- do.call("sem", c(list(model = request$model, data = data), request$arguments))
  if (!lavInspect(fit, "converged")) return(list(skipped = "not converged"))
  rows <- parameterEstimates(fit, standardized = TRUE)
  if (anyNA(rows$se) || !lavInspect(fit, "post.check")) return(list(skipped = "improper or not identified"))
  if (is.null(rows$group)) rows$group <- 1
  list(estimates = as.data.frame(rows)[c("lhs", "op", "rhs", "group", "level", "est", "se", "std.all")],
       indices = as.list(unclass(fitMeasures(fit, c("npar", "df", "logl", "chisq")))))
}

input <- file("stdin", "r")
while (length(line <- readLines(input, n = 1))) {
  invisible(capture.output(found <- tryCatch(suppressWarnings(answer(fromJSON(line))),
    error = function(e) list(skipped = paste("error:", substr(conditionMessage(e), 1, 60))))))
  cat(toJSON(found, digits = I(9), auto_unbox = TRUE, na = "null"), "\n", sep = "")
  flush(stdout())
}
