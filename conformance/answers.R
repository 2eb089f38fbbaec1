# Reads one request a line from standard input, and writes lavaan's answer as a line of JSON.
# An answer maps each output to named numbers, under the names that torchsem_answers.py uses.
suppressMessages({library(lavaan); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))

STEP_LIMIT <- 1e-10  # converged: the next step, in deviations of one row's estimate, is below this
SCORING_STEPS <- 1000
SINGULAR <- 1e-7  # not identified: the scaled information has an eigenvalue below this
SCORED_ROWS <- 8  # in each group; scores are linear in a row, so a few show any difference

# For FIML's robust indices lavaan builds a second model, which forgets `fixed.x = FALSE` and so
# gives the predictors' moments no weight. In this process alone, that model gets the argument too.
local({
  corrected <- lavaan:::lav_fit_fiml_corrected
  with_free_predictors <- function(...) do.call(lavaan::lavaan, list(..., fixed.x = FALSE))
  environment(corrected) <- list2env(list(lavaan = with_free_predictors), parent = asNamespace("lavaan"))
  assignInNamespace("lav_fit_fiml_corrected", corrected, "lavaan")
})

parameter_keys <- function(rows) {
  group <- if (is.null(rows$group)) rep(1, nrow(rows)) else rows$group
  swap <- rows$op == "~~" & rows$lhs > rows$rhs
  keys <- paste0(ifelse(swap, rows$rhs, rows$lhs), rows$op, ifelse(swap, rows$lhs, rows$rhs), "@", group)
  ifelse(rows$op == ":=", rows$lhs, keys)
}
column <- function(rows, name) setNames(rows[[name]], parameter_keys(rows))
by_group <- function(parts, entries) {
  unlist(lapply(seq_along(parts), function(g) {
    values <- entries(parts[[g]], g)
    if (length(values)) setNames(as.numeric(values), paste0(names(values), "@", g))
  }))
}
triangle <- function(square) {
  keep <- outer(rownames(square), rownames(square), "<=")
  setNames(square[keep], outer(rownames(square), rownames(square), paste, sep = "~~")[keep])
}

# nlminb often stops 1e-4 short. Fisher scoring on lavaan's own gradient finishes the descent.
# Gives the parameters, or a reason why there is no solution.
finish_descent <- function(fit) {
  model <- fit@Model
  x <- lav_model_get_parameters(model)
  basis <- if (model@eq.constraints) model@eq.constraints.K else diag(length(x))
  information <- t(basis) %*% lavTech(fit, "information.expected") %*% basis
  if (!isTRUE(all(diag(information) > 0))) return("not converged")
  if (min(eigen(cov2cor(information), TRUE, TRUE)$values) < SINGULAR) return("not identified")
  if (rcond(information) < .Machine$double.eps) return("not converged")  # it ran off to infinity
  inverse <- basis %*% solve(information, t(basis), tol = 0)
  deviations <- sqrt(pmax(diag(inverse), .Machine$double.eps))
  for (attempt in seq_len(SCORING_STEPS)) {
    gradient <- lavaan:::lav_model_gradient(lav_model_set_parameters(model, x),
      lavsamplestats = fit@SampleStats, lavdata = fit@Data, lavcache = fit@Cache,
      group.weight = !fit@SampleStats@missing.flag)  # FIML's gradient has its weights already
    step <- drop(inverse %*% gradient)
    if (!all(is.finite(step))) break
    if (max(abs(step) / deviations) < STEP_LIMIT) return(x)
    x <- x - step / 2  # a whole step can overshoot where the model is wrong
  }
  "not converged"
}

# Replaces incomplete rows by lavaan's saturated moments and their sampling covariance.
second_stage <- function(arguments, first_stage) {
  first <- do.call("sem", modifyList(arguments, list(missing = first_stage, se = first_stage,
    test = "satorra.bentler", information = "observed", baseline = FALSE, control = list(iter.max = 50))))
  moments <- first@SampleStats@missing.h1
  names <- lavNames(first)
  gamma <- attr(lavaan:::lav_model_nvcov_two_stage(first@Model, first@SampleStats, first@Options,
    first@implied, first@h1, first@Data, use.ginv = TRUE), "Gamma")
  arguments[c("data", "group", "missing")] <- NULL
  c(arguments, list(
    sample.cov = lapply(moments, function(m) matrix(m$sigma, length(names), dimnames = list(names, names))),
    sample.mean = lapply(moments, function(m) setNames(m$mu, names)),
    sample.nobs = unlist(first@SampleStats@nobs), sample.cov.rescale = FALSE, NACOV = gamma))
}

converged_fit <- function(request) {
  arguments <- c(list(model = request$model, data = read.csv(text = request$data),
    check.gradient = FALSE, check.post = FALSE, optim.force.converged = TRUE, optim.attempts = 1,
    control = list(rel.tol = 1e-14, x.tol = 1e-12, iter.max = 2000)), request$arguments)
  if (!is.null(request$first_stage)) arguments <- second_stage(arguments, request$first_stage)
  rough <- do.call("sem", modifyList(arguments, list(se = "none", test = "none", baseline = FALSE)))
  solution <- finish_descent(rough)
  if (is.character(solution)) return(solution)
  start <- parTable(rough)
  start$est[start$free > 0] <- solution[start$free]
  fit <- do.call("sem", c(arguments, list(start = start)))
  fit@Options$start <- "default"  # or the models that lavaan derives from this one would use it
  fit
}

# With "observed", lavaan's score statistics take the observed information at the saturated moments.
with_information <- function(fit, information) {
  if (information == "observed") {
    fit@Options$observed.information <- c("h1", "h1")
    fit@Options$h1.information <- c("unstructured", "unstructured")
  }
  fit
}

score_tests <- function(fit, information) {
  fit <- with_information(fit, information)
  rows <- parTable(fit)
  ties <- rows[rows$op == "==", ]
  if (nrow(ties) == 0) return(list())
  # Dropping "a == b" releases b alone only if no other constraint names b.
  alone <- which(table(c(ties$lhs, ties$rhs))[ties$rhs] == 1)
  keys <- parameter_keys(rows)[match(ties$rhs, rows$plabel)]
  statistics <- setNames(lavTestScore(fit, information = information)$uni$X2, keys)[alone]
  largest <- alone[which.max(statistics)]
  changes <- lavTestScore(fit, release = largest, univariate = FALSE, epc = TRUE,
    standardized = FALSE, information = information)$epc
  list(score_tests = statistics, score_test_epc = column(changes, "epc")[keys[largest]])
}

factor_scores <- function(fit, method) {
  scores <- lavPredict(fit, method = method)
  rows <- lavInspect(fit, "case.idx", drop.list.single.group = FALSE)
  by_group(if (is.list(scores)) scores else list(scores), function(part, g) {
    first <- seq_len(SCORED_ROWS)
    setNames(c(part[first, ]), outer(rows[[g]][first] - 1, colnames(part), paste, sep = ":"))
  })
}

residuals_of <- function(fit) {
  of_type <- function(type, ...) {
    lavResiduals(fit, type = type, summary = FALSE, drop.list.single.group = FALSE, ...)
  }
  raw <- of_type("raw", zstat = FALSE)
  list(
    covariance_residuals = by_group(raw, function(part, g) triangle(part$cov)),
    correlation_residuals = by_group(of_type("cor.bollen", zstat = FALSE), function(part, g) triangle(part$cov)),
    mean_residuals = by_group(raw, function(part, g) part$mean),
    standardized_mean_residuals = by_group(of_type("cor.bentler", zstat = FALSE), function(part, g) part$mean))
}

# Each gives one or more outputs. One that lavaan cannot compute does not stop the others.
SECTIONS <- list(
  estimates = function(fit, request) {
    rows <- parTable(fit)
    rows <- rows[rows$op != "==", ]
    list(estimates = column(rows, "est"), errors = column(rows, "se"))
  },
  standardized = function(fit, request) {
    rows <- standardizedSolution(fit, zstat = FALSE, pvalue = FALSE, ci = FALSE)
    list(standardized_estimates = column(rows, "est.std"), standardized_errors = column(rows, "se"))
  },
  tests = function(fit, request) {
    list(tests = vapply(request$tests, function(name) lavTest(fit, name)$stat, 0))
  },
  indices = function(fit, request) list(indices = unclass(fitMeasures(fit))),
  modification = function(fit, request) {
    rows <- modindices(with_information(fit, request$information), information = request$information)
    list(mi = column(rows, "mi"), epc = column(rows, "epc"), sepc_all = column(rows, "sepc.all"))
  },
  score_tests = function(fit, request) score_tests(fit, request$information),
  residuals = function(fit, request) residuals_of(fit),
  r_squared = function(fit, request) {
    list(r_squared = by_group(lavInspect(fit, "r2", drop.list.single.group = FALSE), function(part, g) part))
  },
  scores = function(fit, request) {
    list(regression_scores = factor_scores(fit, "regression"), bartlett_scores = factor_scores(fit, "Bartlett"))
  }
)

answer <- function(request) {
  fit <- tryCatch(converged_fit(request), error = function(e) paste("error:", conditionMessage(e)))
  if (is.character(fit)) return(list(skipped = fit))
  outputs <- list()
  failed <- list()
  for (name in request$sections) {
    found <- tryCatch(SECTIONS[[name]](fit, request), error = conditionMessage)
    if (is.character(found)) failed[[name]] <- found else outputs <- c(outputs, found)
  }
  list(outputs = lapply(Filter(length, outputs), as.list), failed = failed)
}

input <- file("stdin", "r")
while (length(line <- readLines(input, n = 1))) {
  invisible(capture.output(found <- suppressWarnings(answer(fromJSON(line)))))
  cat(toJSON(found, digits = I(9), auto_unbox = TRUE, na = "null"), "\n", sep = "")
  flush(stdout())
}
