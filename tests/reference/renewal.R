# Writes renewal.json: EpiEstim's and smooth.spline's figures for series simulated here.
# Run in this folder: Rscript renewal.R
library(EpiEstim)
library(jsonlite)
set.seed(1)

days <- 45
weights <- discr_si(0:(days - 1), 5.8, 4.5)
imported <- c(4, rpois(days - 1, 0.7))
local <- numeric(days)
for (t in 2:days) {
  local[t] <- rpois(1, (if (t < 28) 1.9 else 0.7) * sum(weights[2:t] * (local + imported)[(t - 1):1]))
}
both <- data.frame(local = local, imported = imported)

figures <- function(incidence, method, ...) {
  table <- suppressWarnings(suppressMessages(estimate_R(incidence, method, config = make_config(list(...)))))$R
  table <- table[!is.na(table$`Mean(R)`), ]
  list(day = table$t_end, mean = table$`Mean(R)`, sd = table$`Std(R)`, lower = table$`Quantile.0.025(R)`,
       median = table$`Median(R)`, upper = table$`Quantile.0.975(R)`)
}
cases <- local + imported
cori <- list(
  default = figures(cases, "parametric_si", mean_si = 5.8, std_si = 4.5),
  imported = figures(both, "parametric_si", mean_si = 2.6, std_si = 1.5),
  long_interval = figures(cases, "parametric_si", mean_si = 12.4, std_si = 3),
  one_day = figures(cases, "parametric_si", mean_si = 4.2, std_si = 2, t_start = 2:days, t_end = 2:days,
                    mean_prior = 2, std_prior = 1.5),
  weights = figures(cases, "non_parametric_si", si_distr = c(0, 0.233, 0.359, 0.198, 0.103, 0.053, 0.05)),
  uncertain = figures(cases, "uncertain_si", mean_si = 5.8, std_mean_si = 0.8, min_mean_si = 2.6,
                      max_mean_si = 9, std_si = 3, std_std_si = 0.4, min_std_si = 1.4, max_std_si = 4.6,
                      n1 = 2000, n2 = 50)
)

spline <- function(length, peak) {
  t <- seq_len(length)
  deaths <- rnbinom(length, mu = peak * exp(2 * (sin(t / 22) - 1)), size = 10)
  fit <- smooth.spline(t, log(deaths + 1), df = length / 28)
  list(deaths = deaths, df = fit$df, growth = signif(predict(fit, t, deriv = 1)$y, 7))
}

write_json(
  list(versions = list(EpiEstim = as.character(packageVersion("EpiEstim")), R = R.version.string),
       local = local, imported = imported, cori = cori, splines = list(spline(100, 3), spline(300, 80))),
  "renewal.json", digits = 13, auto_unbox = TRUE
)
