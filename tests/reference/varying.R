# Writes varying.json. Run it from the top of the checkout, with lme4, mclust, lavaan 0.7 and jsonlite.
suppressMessages({library(lme4); library(mclust); library(lavaan)})
mixed <- function(formula, data) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- lmer(formula, data, REML = FALSE, control = control)
  list(logl = logLik(fit)[1], est = as.list(fixef(fit)), se = as.list(sqrt(diag(as.matrix(vcov(fit))))),
       cov = matrix(VarCorr(fit)[[1]], 2), residual = sigma(fit)^2, effects = as.matrix(coef(fit)[[1]][1:18, ]))
}
sleep <- read.csv("torchsem/datasets/sleep_study.csv")
schools <- read.csv("tests/data/math_achievement.csv")
boys <- read.csv("torchsem/datasets/oxford_boys.csv")
heights <- reshape(boys, direction = "long", varying = list(paste0("age", 1:9), paste0("height", 1:9)),
                   v.names = c("age", "height"), idvar = "boy")
profiles <- function(model) {
  tight <- emControl(tol = c(1e-12, 1e-12))
  fit <- Mclust(iris[1:4], 3, model, control = tight, verbose = FALSE)
  list(logl = fit$loglik, shares = sort(fit$parameters$pro, TRUE))
}
latent <- sem(
  'level: 1\n f =~ y1 + y2 + y3\n f ~ rv("s")*x1 + x2\n level: 2\n g =~ y1 + y2 + y3\n g ~ w1\n s ~ w1\n g ~~ s',
  read.csv("tests/data/latent_slopes.csv"), cluster = "cluster"
)
jsonlite::write_json(list(
  sleep = mixed(reaction ~ days + (days | subject), sleep),
  schools = mixed(math ~ ses * mean_ses + (ses | school), schools),
  boys = mixed(height ~ age + (age | boy), heights),
  iris = lapply(c(EEI = "EEI", VVI = "VVI", VVV = "VVV"), profiles),
  latent = list(logl = logLik(latent)[1], estimates = parameterEstimates(latent)[c("lhs", "op", "rhs", "level", "est", "se")]),
  versions = sapply(c("lme4", "mclust", "lavaan"), function(name) format(packageVersion(name)))
), "tests/reference/varying.json", digits = 9, auto_unbox = TRUE, dataframe = "columns")
