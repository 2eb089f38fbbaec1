# Moderated factor analysis in OpenMx, with a definition variable: Rscript moderation.R data.csv
# Three factors of three items. Loadings and intercepts are linear in z. Prints JSON.
suppressMessages({library(OpenMx); library(jsonlite)})
mxOption(NULL, "Number of Threads", parallel::detectCores())
data <- read.csv(commandArgs(TRUE)[1])
items <- paste0("x", 1:9)
pattern <- kronecker(diag(3), matrix(1, 3, 1))
model <- mxModel("m",
  mxMatrix("Full", 9, 3, free = pattern == 1, values = 0.7 * pattern, name = "L0"),
  mxMatrix("Full", 9, 3, free = pattern == 1, values = 0, name = "L1"),
  mxMatrix("Full", 1, 9, free = TRUE, values = colMeans(data[items], na.rm = TRUE), name = "N0"),
  mxMatrix("Full", 1, 9, free = TRUE, values = 0, name = "N1"),
  mxMatrix("Stand", 3, 3, free = TRUE, values = 0.1, name = "Phi"),
  mxMatrix("Diag", 9, 9, free = TRUE, values = 0.5, name = "Psi"),
  mxMatrix("Full", 1, 1, labels = "data.z", name = "Z"),
  mxAlgebra(L0 + Z %x% L1, name = "L"),
  mxAlgebra(L %&% Phi + Psi, name = "Sigma"),
  mxAlgebra(N0 + Z %x% N1, name = "Mu"),
  mxExpectationNormal("Sigma", "Mu", items), mxFitFunctionML(), mxData(data, "raw"))
model <- mxOption(mxOption(model, "Standard Errors", "No"), "Calculate Hessian", "No")
run <- function() mxRun(model, silent = TRUE)
fit <- run()
seconds <- median(replicate(3, system.time(run())[["elapsed"]]))
cat(toJSON(list(seconds = seconds, deviance = fit$output$fit,
                loading_slopes = rowSums(fit$L1$values), intercept_slopes = c(fit$N1$values)),
           digits = 10, auto_unbox = TRUE))
