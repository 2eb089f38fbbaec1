# Writes item_responses.json. Run it from the top of the checkout, with mirt, lme4 and jsonlite.
suppressMessages({library(mirt); library(lme4)})
bfi <- read.csv("torchsem/datasets/bfi.csv")
aggression <- read.csv("tests/data/verbal_aggression.csv")
neuroticism <- bfi[paste0("N", 1:5)]
long <- list(NCYCLES = 1000)

# Each free parameter's estimate and standard error, by mirt's names.
answer <- function(fit, ...) {
  values <- mod2values(fit)
  values <- values[values$est, ]
  errors <- sqrt(diag(vcov(fit)))
  numbers <- strsplit(sub("^[^.]*\\.", "", names(errors)), ".", fixed = TRUE)
  se <- rep(errors, lengths(numbers))[match(values$parnum, as.integer(unlist(numbers)))]
  list(logl = logLik(fit)[1], group = values$group, item = values$item, name = values$name,
       est = values$value, se = unname(se), ...)
}
fitted <- function(data, model = 1, quadpts = 101, ...) {
  mirt(data, model, SE = TRUE, TOL = 1e-6, quadpts = quadpts, technical = long, verbose = FALSE, ...)
}

binary <- fitted(aggression[-(1:2)])
graded <- fitted(neuroticism, itemtype = "graded")
points <- c(-2, 0, 1)
answers <- list(
  binary = answer(binary,
    irt = coef(binary, IRTpars = TRUE, simplify = TRUE)$items[, 1:2],
    irt_se = t(sapply(head(coef(binary, IRTpars = TRUE, printSE = TRUE), -1), function(x) x[2, 1:2]))
  ),
  graded = answer(graded,
    abilities = fscores(graded, full.scores.SE = TRUE, quadpts = 101)[1:40, ],
    irt = coef(graded, IRTpars = TRUE, simplify = TRUE)$items,
    information = testinfo(graded, matrix(points)),
    chances = probtrace(extract.item(graded, 1), matrix(points))
  ),
  two_factors = answer(fitted(
    bfi[c(paste0("C", 1:5), paste0("N", 1:5))], "C = 1-5\nN = 6-10\nCOV = C*N", 41, itemtype = "graded"
  )),
  groups = answer(multipleGroup(
    neuroticism, 1, factor(bfi$gender), itemtype = "graded", SE = TRUE, TOL = 1e-6, quadpts = 101,
    invariance = c("slopes", "intercepts", "free_means", "free_var"), technical = long, verbose = FALSE
  )),
  weights = list(logl = logLik(mirt(
    neuroticism, 1, "graded", survey.weights = bfi$gender / mean(bfi$gender), TOL = 1e-6,
    quadpts = 101, technical = long, verbose = FALSE
  ))[1]),
  exploratory = list(logl = logLik(mirt(
    bfi[1:10], 2, "graded", TOL = 1e-5, quadpts = 41, technical = long, verbose = FALSE
  ))[1])
)

stacked <- cbind(aggression[1:2], id = seq_len(nrow(aggression)), stack(aggression[-(1:2)]), row.names = NULL)
rasch <- function(formula, link) {
  control <- glmerControl(optimizer = "bobyqa", calc.derivs = TRUE, optCtrl = list(rhoend = 1e-6, maxfun = 1e5))
  fit <- glmer(formula, stacked, binomial(link), nAGQ = 25, control = control)
  list(logl = logLik(fit)[1], est = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit, use.hessian = TRUE))))),
       variance = VarCorr(fit)$id[1])
}
answers$rasch <- rasch(values ~ 0 + ind + (1 | id), "logit")
answers$rasch_with_predictors <- rasch(values ~ 0 + ind + I(Anger / 5 - 4) + I(Gender == "M") + (1 | id), "probit")
answers$versions <- sapply(c("mirt", "lme4"), function(name) format(packageVersion(name)))
jsonlite::write_json(answers, "tests/reference/item_responses.json", digits = 8, auto_unbox = TRUE)
