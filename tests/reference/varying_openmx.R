# Writes varying_openmx.json. Run it from the top of the checkout, with OpenMx and jsonlite.
suppressMessages(library(OpenMx))
path <- function(from, to = from, ...) mxPath(from = from, to = to, ...)
answer <- function(fit) {
  table <- summary(fit)$parameters
  list(deviance = fit$output$minimum, est = as.list(setNames(table$Estimate, table$name)),
       se = as.list(setNames(table$Std.Error, table$name)))
}

# The loadings, intercepts and residual variances of three tests depend on age less 13.
pupils <- read.csv("torchsem/datasets/holzinger.csv")
pupils$age <- pupils$ageyr - 13
items <- c("x4", "x5", "x6")
free <- function(name, start) mxMatrix("Full", 3, 1, TRUE, start, paste0(name, "_", items), name = name)
moderated <- mxRun(mxModel("moderated",
  free("loading", 1), free("loading_by", 0), free("mean", 3), free("mean_by", 0), free("residual", 0.4), free("residual_by", 0),
  mxMatrix("Full", 1, 1, FALSE, labels = "data.age", name = "age"),
  mxAlgebra(loading + loading_by %*% age, name = "L"),
  mxAlgebra(L %*% t(L) + vec2diag(residual * exp(residual_by %*% age)), name = "S"),
  mxAlgebra(t(mean + mean_by %*% age), name = "M"),
  mxExpectationNormal("S", "M", dimnames = items), mxFitFunctionML(), mxData(pupils[c(items, "age")], "raw")
), silent = TRUE)

growth <- read.csv("tests/data/growth_mixture.csv")
class <- function(k, means) mxModel(paste0("class", k), type = "RAM", manifestVars = names(growth), latentVars = c("i", "s"),
  path(names(growth), arrows = 2, values = 1, labels = "residual"),
  path(c("i", "s"), arrows = 2, connect = "unique.pairs", values = c(1, 0.4, 1), labels = paste0(c("i", "is", "s"), k)),
  path("i", names(growth), free = FALSE, values = 1), path("s", names(growth), free = FALSE, values = 0:4),
  path("one", c("i", "s"), values = means, labels = paste0(c("mean_i", "mean_s"), k)), mxFitFunctionML(vector = TRUE))
mixture <- mxRun(mxModel("mixture", class(1, c(0, -1)), class(2, c(5, 1)), mxData(growth, "raw"),
  mxMatrix("Full", 1, 2, c(FALSE, TRUE), 0, c(NA, "logit"), name = "logits"),
  mxExpectationMixture(c("class1", "class2"), "logits", scale = "softmax"), mxFitFunctionML()), silent = TRUE)
jsonlite::write_json(list(moderated = answer(moderated), mixture = answer(mixture), version = format(packageVersion("OpenMx"))),
  "tests/reference/varying_openmx.json", digits = 9, auto_unbox = TRUE)
