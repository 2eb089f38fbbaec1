# Writes pooled.json: semTools' answers for five imputations, and D4 from lavaan's fits.
suppressMessages(library(semTools))
rows <- read.csv("../data/holzinger_imputed.csv")
tables <- unname(split(rows[paste0("x", 1:9)], rows$imputation))
model <- "f1 =~ x1 + x2 + x3; f2 =~ x4 + x5 + x6; f3 =~ x7 + x8 + x9"
fit <- cfa.mi(model, tables)
restricted <- cfa.mi(paste(model, "; f1 ~~ 0*f3"), tables)
estimates <- summary(fit, fmi = TRUE, scale.W = FALSE, output = "data.frame")
chisq <- function(data) unname(fitMeasures(cfa(model, data), "chisq"))
centred <- function(data) as.data.frame(scale(data, scale = FALSE))  # The model has no means.
answers <- list(
  estimates = as.data.frame(estimates)[c("lhs", "op", "rhs", "est", "se", "df", "fmi")],
  d2 = as.list(lavTestLRT.mi(fit, test = "D2")),
  d3 = as.list(lavTestLRT.mi(fit, test = "D3")),
  difference = as.list(lavTestLRT.mi(restricted, h1 = fit, test = "D2")),
  indices = as.list(fitMeasures(fit, c("cfi", "tli", "rmsea", "srmr"), test = "D3")),
  mean_chisq = mean(sapply(tables, chisq)),
  stacked_chisq = chisq(do.call(rbind, lapply(tables, centred))) / length(tables)
)
jsonlite::write_json(answers, "pooled.json", auto_unbox = TRUE, digits = 8)
