# Writes scales.json. Run it from the top of the checkout, with lavaan 0.7, semTools and jsonlite.
suppressMessages({library(lavaan); library(semTools)})
bfi <- read.csv("torchsem/datasets/bfi.csv")
holzinger <- read.csv("torchsem/datasets/holzinger.csv")
incomplete <- read.csv("tests/data/holzinger_missing.csv")
likert <- read.csv("tests/reference/lavaan_calls/data/likert.csv")
nested <- read.csv("tests/reference/lavaan_calls/data/nested.csv")
items <- paste0("x", 1:9)
three <- "f1 =~ x1 + x2 + x3; f2 =~ x4 + x5 + x6; f3 =~ x7 + x8 + x9"
omega <- function(fit, ...) compRelSEM(fit, obs.var = FALSE, ...)
found <- list()

# Omega of summed categories. semTools does not reverse items, so that is done here.
reversed <- c("A1", "C4", "C5", "E1", "E2", "O2", "O5")
bfi[reversed] <- 7 - bfi[reversed]
traits <- sapply(c("A", "C", "E", "N", "O"), function(trait) paste(trait, "=~", paste0(trait, 1:5, collapse = " + ")))
fit <- cfa(unname(traits), bfi, ordered = TRUE)
found$bfi <- list(observed = omega(fit), underlying = omega(fit, ord.scale = FALSE), by_default = compRelSEM(fit))
two <- "f =~ u1 + u2 + u3 + u4; h =~ u5 + u6 + u7 + u8"
fit <- cfa(two, likert, ordered = TRUE, group = "g", parameterization = "theta")
found$likert <- list(omega_observed = omega(fit), omega_observed_sample = compRelSEM(fit))

# HTMT, by arithmetic and by geometric means.
ratios <- function(...) lapply(c(htmt = FALSE, htmt2 = TRUE), function(geometric) {
  ratio <- unclass(htmt(..., htmt2 = geometric))
  ratio[lower.tri(ratio)]
})
found$htmt <- list(
  complete = ratios(three, holzinger), fiml = ratios(three, incomplete, missing = "fiml"),
  pasteur = ratios(three, holzinger[holzinger$school == "Pasteur", ]),
  ordered = ratios(two, likert, ordered = paste0("u", 1:8))
)

# Bifactor models. The indices that semTools lacks follow from lavaan's standardised loadings.
fit <- cfa("g =~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9",
           holzinger, orthogonal = TRUE, std.lv = TRUE)
found$bifactor <- list(omega = omega(fit, return.total = TRUE), loadings = unclass(lavInspect(fit, "std")$lambda))
fit <- cfa("all =~ u1 + u2 + u3 + u4 + u5 + u6 + u7 + u8; h =~ u5 + u6 + u7 + u8", likert,
           ordered = TRUE, group = "g", orthogonal = TRUE, std.lv = TRUE)
found$ordered_bifactor <- c(t(omega(fit)[c("all", "h")]))

# Two levels, with clusters of unequal sizes.
levels <- "level: 1\n f =~ a*y1 + b*y2 + c*y3\n level: 2\n f =~ a*y1 + b*y2 + c*y3\n f ~~ NA*f"
fit <- sem(levels, nested, cluster = "cluster", std.lv = TRUE)
lai <- omega(fit, config = "f", shared = "f")
found$levels <- list(parts = omega(fit)$f, config = as.list(lai$config$f), shared = as.list(lai$shared$f))

# Rotations. lavaan has no standard errors for promax.
block <- paste('efa("e")*f1 + efa("e")*f2 + efa("e")*f3 =~', paste(items, collapse = " + "))
rotate <- function(rotation, ...) {
  rows <- parameterEstimates(cfa(block, holzinger, rotation = rotation, rotation.args = list(...)))
  rows[intersect(c("lhs", "op", "rhs", "est", "se"), names(rows))]
}
found$rotations <- list(
  quartimax = rotate("quartimax", orthogonal = TRUE), promax = rotate("promax"),
  plain_promax = rotate("promax", row.weights = "none", promax.kappa = 3)
)

# KMO and Bartlett's test, from their definitions in base R.
correlations <- cor(holzinger[items])
partial <- outer(1:9, 1:9, Vectorize(function(i, j) {
  if (i == j) 0 else cor(resid(lm(as.matrix(holzinger[items[c(i, j)]]) ~ as.matrix(holzinger[items[-c(i, j)]]))))[1, 2]
}))
squares <- correlations^2 - diag(9)
found$adequacy <- list(
  kmo = sum(squares) / sum(squares + partial^2), by_variable = unname(rowSums(squares) / rowSums(squares + partial^2)),
  bartlett = -(nrow(holzinger) - 1 - (2 * 9 + 5) / 6) * log(det(correlations))
)

# Standard errors of factor scores.
errors <- function(fit, ...) attr(lavPredict(fit, se = "standard", ...), "se")[[1]]
complete <- cfa(three, holzinger)
fiml <- cfa(three, incomplete, missing = "fiml")
found$scores <- lapply(c(regression = "regression", bartlett = "Bartlett"), function(method) {
  list(complete = unname(errors(complete, method = method)[1, ]), fiml = unname(errors(fiml, method = method)[1:20, ]))
})
jsonlite::write_json(found, "tests/reference/scales.json", auto_unbox = TRUE, digits = 7, dataframe = "columns", na = "null")
