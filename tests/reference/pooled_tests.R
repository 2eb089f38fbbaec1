# Writes pooled_tests.json: semTools' pooled Wald and score tests for five imputations.
suppressMessages(library(semTools))
rows <- read.csv("../data/holzinger_imputed.csv")
tables <- unname(split(rows[paste0("x", 1:9)], rows$imputation))
fit <- cfa.mi("f1 =~ x1 + a*x2 + b*x3; f2 =~ x4 + c*x5 + d*x6; f3 =~ x7 + x8 + x9", tables)
wald <- function(constraints) as.list(lavTestWald.mi(fit, constraints, test = "D1", scale.W = FALSE))
indices <- as.data.frame(modindices.mi(fit, test = "D2"))
answers <- list(
  one = wald("a == b"),
  two = wald("a == b\nc == d"),
  modification_indices = indices[c("lhs", "op", "rhs", "mi", "epc")]
)
jsonlite::write_json(answers, "pooled_tests.json", auto_unbox = TRUE, digits = 7)
