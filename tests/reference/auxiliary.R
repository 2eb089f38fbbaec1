# Writes auxiliary.json. Run it from the top of the checkout, with lavaan 0.7, semTools and jsonlite.
suppressMessages(library(semTools))
data <- read.csv("tests/data/holzinger_missing.csv")
model <- "f =~ x2 + x3 + x9\ng =~ x4 + x5 + x6"
helpers <- c("x1", "x7", "x8")
own <- function(table) {
  table <- table[!(table$lhs %in% helpers | table$rhs %in% helpers), ]
  table[c("lhs", "op", "rhs", "est", "se")]
}
indices <- c("chisq", "df", "baseline.chisq", "baseline.df", "cfi", "tli", "rmsea", "logl")
answer <- function(fit) list(estimates = own(parameterEstimates(fit)), indices = as.list(fitMeasures(fit, indices)))
by_lavaan <- cfa(model, data, missing = "robust.two.stage", aux = helpers)
jsonlite::write_json(list(
  semtools = answer(cfa.auxiliary(model, data, aux = helpers)),
  semtools_robust = answer(cfa.auxiliary(model, data, aux = helpers, estimator = "MLR")),
  lavaan = answer(cfa(model, data, missing = "ml", aux = helpers)),
  lavaan_two_stage = answer(by_lavaan),
  versions = sapply(c("lavaan", "semTools"), function(name) format(packageVersion(name)))
), "tests/reference/auxiliary.json", digits = 8, auto_unbox = TRUE, dataframe = "columns")
