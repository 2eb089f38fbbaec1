# Times one peer of a fit by likelihood: Rscript likelihood_peers.R JOB data.csv "model"
# It prints the median seconds and the log-likelihood.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[2])
model <- arguments[3]

growth_mixture <- function() {
  path <- function(from, to = from, ...) OpenMx::mxPath(from = from, to = to, ...)
  class <- function(k) mxModel(paste0("class", k), type = "RAM", manifestVars = names(data), latentVars = c("i", "s"),
    path(names(data), arrows = 2, values = 1, labels = "residual"),
    path(c("i", "s"), arrows = 2, connect = "unique.pairs", values = c(1, 0, 1)),
    path("i", names(data), free = FALSE, values = 1), path("s", names(data), free = FALSE, values = 0:4),
    path("one", c("i", "s"), values = c(runif(1, -2, 7), runif(1, -2, 2))), mxFitFunctionML(vector = TRUE))
  mixture <- mxModel("mixture", class(1), class(2), mxData(data, "raw"),
    mxMatrix("Full", 1, 2, c(FALSE, TRUE), 0, name = "logits"),
    mxExpectationMixture(c("class1", "class2"), "logits", scale = "softmax"), mxFitFunctionML())
  quick <- mxOption(mxOption(mixture, "Standard Errors", "No"), "Calculate Hessian", "No")
  -mxRun(quick, silent = TRUE, suppressWarnings = TRUE)$output$minimum / 2
}
suppressMessages(library(arguments[1], character.only = TRUE))
run <- switch(arguments[1],
  mirt = function() logLik(mirt(data, as.integer(model), "graded", verbose = FALSE)),
  lme4 = function() logLik(lmer(as.formula(model), data, REML = FALSE)),
  lavaan = function() logLik(sem(model, data, cluster = "cluster")),
  OpenMx = function() max(replicate(as.integer(model), growth_mixture()), na.rm = TRUE)
)
set.seed(1)
first <- system.time(logl <- suppressWarnings(run()))[["elapsed"]]
times <- if (first > 10) first else numeric()  # Warming up is a negligible part of a long run.
while (sum(times) < 4) times <- c(times, system.time(suppressWarnings(run()))[["elapsed"]])
cat("\n", median(times), format(logl[1], digits = 12))
