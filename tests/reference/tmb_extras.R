# Writes tmb_extras.json: TMB's densities with two derivatives, its inference on a simulated series, and lme4's
# quadrature on simulated groups of three. Run it in this folder.
suppressMessages({ library(TMB); library(lme4) })
folder <- tempfile()
dir.create(folder)
invisible(file.copy("tmb_extras.cpp", folder))
invisible(compile(file.path(folder, "tmb_extras.cpp"), flags = "-O0 -g0"))
dyn.load(dynlib(file.path(folder, "tmb_extras")))
objective <- function(what, y, a, u = numeric(0), ...) {
  MakeADFun(list(what = what, y = y), list(a = a, u = u), DLL = "tmb_extras", silent = TRUE, ...)
}
set.seed(1)

cases <- list(
  list("tweedie", c(0, 0.01, 1.3, 9, 60), c(2.5, 1.4, 1.45)),
  list("tweedie", c(0, 40, 900), c(300, 0.3, 1.15)),
  list("tweedie", c(0.002, 5), c(1, 0.05, 1.9)),
  list("compois", c(0, 1, 4, 15), c(3, 0.4)),
  list("compois", c(0, 1, 2), c(0.3, 4)),
  list("compois", c(80, 95), c(90, 1.7)),
  list("beta", c(0.001, 0.4, 0.97), c(0.3, 2.5)),
  list("weibull", c(0.01, 2, 9), c(3, 1.7)),
  list("matern", c(0, 0.01, 1, 7), c(1.5, 0.8)),
  list("bessel", c(1e-4, 0.5, 3, 200), c(1.1, 2.3)),
  list("pgamma", c(0.01, 3, 5, 30), c(4, 2.5)),
  list("pbeta", c(0.001, 0.3, 0.9), c(0.4, 7)),
  list("multinomial", c(3, 0, 11), c(0.2, -1, 0.7)),
  list("separable", round(rnorm(12), 2), c(0.6, 0.3, -0.8, 1.2))
)
densities <- lapply(cases, function(case) {
  f <- objective(case[[1]], case[[2]], case[[3]])
  list(name = case[[1]], y = case[[2]], a = case[[3]], value = f$fn(), gradient = c(f$gr()), hessian = f$he())
})

y <- round(rgamma(30, 3, scale = exp(1 + 0.6 * c(arima.sim(list(ar = 0.8), 30))) / 3), 3)
f <- objective("gamma series", y, c(0.5, 0, 1), rep(0, 30), random = "u")
optimum <- nlminb(f$par, f$fn, f$gr, control = list(rel.tol = 1e-13))
report <- sdreport(f, getJointPrecision = TRUE, bias.correct = TRUE, bias.correct.control = list(sd = TRUE))
series <- list(
  y = y, nll = optimum$objective, precision = as.matrix(report$jointPrecision),
  corrected = report$unbiased$value, corrected_se = report$unbiased$sd,
  profile = c(confint(tmbprofile(f, lincomb = c(0, 1, 0.5), trace = FALSE, ystep = 0.01)))
)
sampled <- objective("gamma series", y, optimum$par, rep(0, 30), random = "u", MCcontrol = list(doMC = TRUE, seed = 1, n = 1e5))
series$sampled_nll <- sampled$fn(optimum$par)

groups <- data.frame(group = rep(0:149, each = 3), x = round(rnorm(450), 2))
groups$y <- rbinom(450, 1, plogis(-0.5 + groups$x + rnorm(150, 0, 2)[groups$group + 1]))
control <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
quadrature <- lapply(c(3, 25), function(points) {
  fit <- glmer(y ~ x + (1 | group), groups, binomial, control = control, nAGQ = points)
  list(points = points, nll = -c(logLik(fit)), beta = fixef(fit), se = sqrt(diag(vcov(fit))), sd = getME(fit, "theta"))
})
figures <- list(densities = densities, series = series, groups = as.list(groups), quadrature = quadrature)
writeLines(jsonlite::toJSON(figures, auto_unbox = TRUE, digits = 12), "tmb_extras.json")
