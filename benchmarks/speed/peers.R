# Times one job of a peer: Rscript peers.R job.json. Prints the median seconds and the implied
# covariance matrix as JSON.
suppressMessages(library(jsonlite))
job <- fromJSON(commandArgs(TRUE)[1])
data <- read.csv(job$data)

if (job$peer == "OpenMx") {
  suppressMessages(library(OpenMx))
  mxOption(NULL, "Number of Threads", parallel::detectCores())
  run <- function() {
    lines <- strsplit(strsplit(trimws(job$model), "\n")[[1]], " =~ | ~ | \\+ ")
    is_loading <- grepl("=~", strsplit(trimws(job$model), "\n")[[1]])
    factors <- sapply(lines[is_loading], `[`, 1)
    exogenous <- setdiff(factors, sapply(lines[!is_loading], `[`, 1))
    paths <- c(
      lapply(lines[is_loading], function(x) mxPath(x[1], x[-1], values = 0.7)),
      lapply(lines[!is_loading], function(x) mxPath(x[-1], x[1], values = 0.1)),
      mxPath(names(data), arrows = 2, values = 0.5),
      mxPath(factors, arrows = 2, free = FALSE, values = 1),
      mxPath(exogenous, arrows = 2, connect = "unique.bivariate", values = 0.1))
    model <- mxModel("m", type = "RAM", manifestVars = names(data), latentVars = factors, paths,
                     mxData(cov(data), "cov", numObs = nrow(data)))
    if (!job$errors) model <- mxOption(mxOption(model, "Standard Errors", "No"), "Calculate Hessian", "No")
    mxRun(model, silent = TRUE)
  }
  implied <- function(fit) mxGetExpected(fit, "covariance")
} else {
  suppressMessages(library(lavaan))
  fit <- function() suppressWarnings(do.call("sem", c(list(job$model, data, std.lv = TRUE), job$options)))
  run <- fit
  if (job$peer == "bootstrapLavaan") {
    original <- fit()
    run <- function() {
      draws <- suppressWarnings(bootstrapLavaan(original, R = job$resamples, parallel = "multicore",
                                                ncpus = job$cores, iseed = 1))
      stopifnot(mean(is.na(draws)) < 0.02)
      original
    }
  }
  implied <- function(fit) {
    found <- lavInspect(fit, "implied")
    if (is.null(found$within)) found$cov else found$within$cov
  }
}

first <- system.time(result <- run())[["elapsed"]]
# A run of more than 20 seconds is not repeated: warming up is a negligible part of it.
times <- if (first > 20) first else numeric()
while (!length(times) || (sum(times) < job$seconds && length(times) < 200)) {
  started <- Sys.time()
  run()
  times <- c(times, as.numeric(Sys.time() - started, units = "secs"))
}
columns <- setdiff(names(data), job$options$cluster)
cat(toJSON(list(seconds = median(times), implied = unname(unclass(implied(result))[columns, columns])),
           digits = 10, auto_unbox = TRUE))
