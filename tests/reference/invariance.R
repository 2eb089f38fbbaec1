# Writes ../data/occasions.csv and invariance.json: semTools' sequences of invariance models.
suppressMessages(library(semTools))
set.seed(1)
n <- 400
arm <- rep(c("control", "treated"), n / 2)
factors <- matrix(rnorm(3 * n), n) %*% chol(0.5 + diag(c(0.5, 0.7, 0.9))) + outer(arm == "treated", c(0, 0.2, 0.4))
loadings <- c(a = 0.9, b = 0.7, c = 0.8, d = 0.6)
panel <- data.frame(arm)
for (item in names(loadings)) {
  lasting <- rnorm(n, sd = 0.35)
  for (t in 1:3) {
    drift <- 0.5 * (item == "c" && t == 3)  # the one parameter that changes over time
    residual <- lasting + 0.45 * rt(n, 8)
    panel[paste0(item, t)] <- round(loadings[item] * factors[, t] + residual + drift, 2)
  }
}
write.csv(panel, "../data/occasions.csv", row.names = FALSE, quote = FALSE)
items <- names(panel)[-1]
cut_at <- function(cuts) {
  panel[items] <- lapply(panel[items], findInterval, cuts)
  panel
}
incomplete <- panel
incomplete[panel$a1 > 0.8, c("a3", "b3", "c3", "d3")] <- NA

continuous <- list(configural = "", metric = "loadings", scalar = c("loadings", "intercepts"),
                   strict = c("loadings", "intercepts", "residuals"))
ordinal <- c(list(configural = "", thresholds = "thresholds"), lapply(continuous[-1], c, "thresholds"))

sequence <- function(data, times, levels, estimator, over_time = TRUE, group = NULL, missing = "listwise") {
  model <- paste(sprintf("f%1$d =~ a%1$d + b%1$d + c%1$d + d%1$d", times), collapse = "\n")
  repeated <- lapply(setNames(nm = names(loadings)), paste0, times)
  ordered <- if (estimator == "WLSMV") unname(unlist(repeated))
  fits <- lapply(levels, function(equal) {
    arguments <- list(model, data = data, ordered = ordered, parameterization = "theta", meanstructure = TRUE)
    if (over_time) arguments <- c(arguments, list(longFacNames = list(f = paste0("f", times)), longIndNames = repeated, long.equal = equal))
    if (!is.null(group)) arguments <- c(arguments, list(group = group, group.equal = equal))
    syntax <- as.character(do.call(measEq.syntax, arguments))
    cfa(syntax, data, group = group, ordered = ordered, parameterization = "theta", estimator = estimator, missing = missing)
  })
  is_scaled <- estimator != "ML"
  wanted <- c(statistic = "chisq", df = "df", srmr = "srmr", cfi = "cfi", rmsea = "rmsea", aic = "aic")
  if (is_scaled) {
    names <- c("cfi.scaled", "tli.scaled", "rmsea.scaled")
    # With ordered items and constrained thresholds, lavaan has no robust indices.
    if (is.null(ordered)) names <- c(names, "cfi.robust", "tli.robust", "rmsea.robust")
    wanted <- c(statistic = "chisq.scaled", df = "df", srmr = "srmr", setNames(names, sub(".", "_", names, fixed = TRUE)))
  }
  answers <- lapply(wanted, function(name) unname(sapply(fits, fitMeasures, name)))
  if (estimator %in% c("ML", "WLSMV")) {  # lavaan scales the others' differences at another point.
    answers$diff <- sapply(seq_along(fits)[-1], function(k) lavTestLRT(fits[[k - 1]], fits[[k]])[2, "Chisq diff"])
  }
  answers
}
four <- cut_at(c(-0.705, 0.105, 0.905))
shifted <- four
shifted$b3 <- findInterval(panel$b3 + 0.6 * (arm == "treated"), c(-0.705, 0.105, 0.905))
answers <- list(
  time = sequence(panel, 1:3, continuous, "ML"),
  time_mlm = sequence(panel, 1:3, continuous, "MLM"),
  time_fiml = sequence(incomplete, c(1, 3), continuous, "ML", missing = "fiml"),
  time_and_groups = sequence(panel, 2:3, continuous, "ML", group = "arm"),
  time_ordered = sequence(four, 2:3, ordinal, "WLSMV"),
  time_binary = sequence(cut_at(0.105), 1:2, ordinal[c(1, 4, 5)], "WLSMV"),
  groups_mlr = sequence(panel, 3, continuous, "MLR", FALSE, "arm"),
  groups_ordered = sequence(shifted, 3, ordinal, "WLSMV", FALSE, "arm")
)
jsonlite::write_json(answers, "invariance.json", auto_unbox = TRUE, digits = 7)
