# Writes lavaan.json: further answers from lavaan, converged tightly. Run from the repository root.
suppressMessages({library(lavaan); library(jsonlite)})
read <- function(name) read.csv(file.path(if (name == "holzinger.csv") "torchsem/datasets" else "tests/data", name))
three <- "f1 =~ x1 + x2 + x3\nf2 =~ x4 + x5 + x6\nf3 =~ x7 + x8 + x9"
two <- "f1 =~ u1 + u2 + u3 + u4\nf2 =~ u5 + u6 + u7 + u8"
tight <- list(rel.tol = 1e-14, x.tol = 1e-12)
run <- function(model, data, ...) {
  suppressWarnings(sem(model, read(data), fixed.x = FALSE, control = tight, check.gradient = FALSE,
                       optim.force.converged = TRUE, ...))
}
measures <- c("chisq", "df", "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper", "srmr", "aic",
              "bic", "logl", "chisq.scaled", "cfi.scaled", "rmsea.scaled")
# `build` and `fit` are the matching arguments of SEMModule and of its fit.
case <- function(model, data, build, fit, ...) {
  found <- run(model, data, ...)
  rows <- parameterEstimates(found, remove.nonfree = FALSE, remove.eq = TRUE)
  if (is.null(rows$group)) rows$group <- 1
  if (is.null(rows$se)) rows$se <- NA
  all <- fitMeasures(found)
  list(model = model, data = data, build = build, fit = fit,
       indices = as.list(all[intersect(measures, names(all)[!is.na(all)])]),
       raw = rows[, c("lhs", "op", "rhs", "group", "est", "se")])
}
none <- setNames(list(), character())
ml <- list(estimator = "ml")
schools <- c("Pasteur", "Grant-White")
items <- paste0("u", 1:8)
cases <- list(
  democracy = case(fromJSON("tests/reference/democracy.json")$model, "democracy.csv", none, ml, optim.method = "GN", optim.gn.tol.x = 1e-11),
  gls = case(three, "holzinger.csv", none, list(estimator = "gls"), estimator = "GLS"),
  uls = case(three, "holzinger.csv", none, list(estimator = "uls", se = NA), estimator = "ULS", se = "none"),
  robust = case(three, "holzinger.csv", none, list(estimator = "ml", se = "sandwich"), estimator = "MLM"),
  huber_white = case(three, "holzinger.csv", none, list(estimator = "ml", se = "huber_white"), se = "robust.huber.white"),
  feedback = case("x5 ~ x6 + x4\nx6 ~ x5 + x1\nx9 ~ x6", "holzinger.csv", none, ml),
  sole_indicator = case("f =~ x1 + x2 + x3\ng =~ x4\ng ~ f\nx9 ~ f\nx8 ~ f + ageyr", "holzinger.csv", none, ml),
  indicator_regressed = case("f =~ x1 + x2 + x3 + x9\nf ~ sex\nx9 ~ ageyr\nx2 ~~ x9", "holzinger.csv", none, ml),
  fixed_values = case("f =~ NA*x4 + a*x5 + a*x6\ng =~ x1 + 0.5*x2 + x3\nf ~~ 1*f + 0.3*g\nx4 ~~ v*x4\nx5 ~~ v*x5", "holzinger.csv", none, ml),
  strict = case(three, "holzinger.csv", list(groups = schools, group_equal = c("loadings", "intercepts", "residuals")),
                list(estimator = "ml", group = "school"), group = "school", group.equal = c("loadings", "intercepts", "residuals")),
  partial = case(three, "holzinger.csv", list(groups = schools, group_equal = c("loadings", "intercepts"), group_partial = c("x3 ~ 1", "x7 ~ 1")),
                 list(estimator = "ml", group = "school", se = "sandwich"), group = "school", estimator = "MLM",
                 group.equal = c("loadings", "intercepts"), group.partial = c("x3 ~ 1", "x7 ~ 1")),
  group_modifiers = case("f =~ x4 + c(a, b)*x5 + c(0.9, NA)*x6\nf ~ c(k, k)*x1\ngap := a - b", "holzinger.csv", list(groups = schools),
                         list(estimator = "gls", group = "school"), group = "school", estimator = "GLS"),
  fiml_robust = case(three, "holzinger_missing.csv", none, list(estimator = "ml", missing = "fiml", se = "huber_white"), missing = "ml", se = "robust.huber.white"),
  fiml_groups = case(three, "holzinger_missing.csv", list(groups = schools, group_equal = "loadings"),
                     list(estimator = "ml", missing = "fiml", group = "school"), missing = "ml", group = "school", group.equal = "loadings"),
  two_stage = case(three, "holzinger_missing.csv", list(means = TRUE), list(estimator = "ml", missing = "two_stage", se = NA),
                   missing = "two.stage"),
  mixed = case(two, "likert.csv", list(ordered = items[c(1, 2, 5, 6, 7)]), list(estimator = "dwls"), ordered = items[c(1, 2, 5, 6, 7)]),
  ordered_regression = case(paste(two, "f2 ~ f1\nu1 ~~ u5", sep = "\n"), "likert.csv", list(ordered = items), list(estimator = "dwls"), ordered = items)
)

cfa <- run(three, "holzinger.csv")
robust <- run(three, "holzinger.csv", estimator = "MLM")
wider <- paste(three, "f1 =~ x9\nx2 ~~ x7", sep = "\n")
labelled <- run("f1 =~ x1 + a*x2 + b*x3\nf2 =~ x4 + c*x5 + x6", "holzinger.csv")
fiml <- run(three, "holzinger_missing.csv", missing = "ml")
scalar <- run(three, "holzinger.csv", group = "school", group.equal = c("loadings", "intercepts"))
first <- function(scores) unname(scores[1:40, ])
extras <- list(
  modification = modindices(cfa)[, c("lhs", "op", "rhs", "mi", "epc")],
  r_squared = as.list(lavInspect(cfa, "r2")),
  residuals = unname(unclass(resid(cfa, "cor.bollen")$cov)),
  difference = lavTestLRT(cfa, run(wider, "holzinger.csv"))[2, "Chisq diff"],
  scaled_difference = lavTestLRT(robust, run(wider, "holzinger.csv", estimator = "MLM"), method = "satorra.bentler.2010")[2, "Chisq diff"],
  wald = lavTestWald(labelled, "a == b\nc == 1")$stat,
  regression_scores = first(lavPredict(cfa)),
  bartlett_scores = first(lavPredict(cfa, method = "Bartlett")),
  fiml_scores = first(lavPredict(fiml)),
  second_group_scores = first(lavPredict(scalar)[[2]])
)
write_json(list(lavaan = as.character(packageVersion("lavaan")), cases = cases, extras = extras),
           "tests/reference/lavaan.json", digits = 9, auto_unbox = TRUE, na = "null")
