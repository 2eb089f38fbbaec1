# Writes rotations.json: lavaan's target, bifactor and unrotated solutions. Run it from this folder.
library(lavaan)
items <- paste0("x", 1:9)
block <- function(count) paste(paste0('efa("e")*f', 1:count, collapse = " + "), "=~", paste(items, collapse = " + "))
answer <- function(fit) {
  rows <- parameterEstimates(fit)
  list(df = unname(fitMeasures(fit, "df")), chisq = unname(fitMeasures(fit, "chisq")),
       rows = rows[c("lhs", "op", "rhs", "est", "se")])
}
pattern <- kronecker(diag(3), matrix(1, 3, 1))
fit <- function(count, ...) answer(cfa(block(count), HolzingerSwineford1939, ...))
found <- list(
  none = fit(3, rotation = "none"),
  pst = fit(3, rotation = "pst", rotation.args = list(target = 0 * pattern, target.mask = 1 - pattern)),
  biquartimin = fit(3, rotation = "biquartimin", rotation.args = list(orthogonal = TRUE)),
  bigeomin = fit(3, rotation = "bigeomin", rotation.args = list(orthogonal = TRUE))
)
jsonlite::write_json(found, "rotations.json", auto_unbox = TRUE, digits = 7, dataframe = "columns")
