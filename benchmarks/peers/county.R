# Fit places with the TMB template county.cpp: nlminb, then sdreport.
#
#     Rscript county.R LIBRARY PLACES.json FITS.json
#
# PLACES.json lists objects with `cases` and `deaths` (daily totals from the first case, null where not
# reported), `variant`, `form`, `recovery` and `report_states`. county_tmb.py writes it.

suppressMessages(library(TMB))

objective <- function(place, dll) {
  cases <- as.numeric(place$cases)
  deaths <- as.numeric(place$deaths)
  days <- length(cases)
  with_deaths <- place$variant == "full"
  printed <- place$form == "printed"
  late <- cases[1] > 10
  data <- list(
    cases = cases, deaths = deaths, p0 = if (with_deaths) mean(deaths == 0, na.rm = TRUE) else 1,
    x0 = if (late) log(cases[1]) else 0, d0 = if (late) log(max(deaths[1], 1, na.rm = TRUE)) else 0,
    recovery = place$recovery, with_deaths = as.integer(with_deaths), printed = as.integer(printed),
    report_states = as.integer(place$report_states)
  )
  observed_path <- function(totals) log(pmax(approx(seq_len(days), totals, 2:days, rule = 2)$y, 1))
  parameters <- list(
    log_sigma_eta = log(0.2), log_sigma_beta = log(0.3), log_sigma_mu = log(0.3),
    log_sigma_cases = log(log(1.25)), log_sigma_deaths = log(log(1.1)),
    log_beta = rep(log(0.05 + place$recovery), days),
    log_mu = rep(log(0.001), days * with_deaths),
    later_x = if (printed) observed_path(cases) else numeric(0),
    later_d = if (printed && with_deaths) observed_path(deaths) else numeric(0)
  )
  held <- c("log_sigma_cases", "log_sigma_deaths", if (!with_deaths) "log_sigma_mu")
  random <- Filter(function(name) length(parameters[[name]]) > 0, c("log_beta", "log_mu", "later_x", "later_d"))
  map <- sapply(held, function(name) factor(NA), simplify = FALSE)
  MakeADFun(data, parameters, map = map, random = random, DLL = dll, silent = TRUE)
}

fit <- function(place, dll) {
  model <- objective(place, dll)
  nll_at_start <- as.numeric(model$fn(model$par))
  optimum <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model)
  estimates <- suppressWarnings(summary(report))
  by_name <- function(column) split(unname(estimates[, column]), rownames(estimates))
  list(
    converged = optimum$convergence == 0 && report$pdHess && max(abs(report$gradient.fixed)) < 0.01,
    nll_at_start = nll_at_start, nll = optimum$objective, estimate = by_name(1), se = by_name(2)
  )
}

timed_fit <- function(place, dll) {
  start <- proc.time()[["elapsed"]]
  result <- tryCatch(suppressWarnings(fit(place, dll)), error = function(error) list(converged = FALSE))
  c(result, seconds = proc.time()[["elapsed"]] - start)
}

arguments <- commandArgs(trailingOnly = TRUE)
invisible(dyn.load(dynlib(arguments[1])))
places <- jsonlite::fromJSON(arguments[2], simplifyDataFrame = FALSE)
dll <- basename(arguments[1])

# R loads Matrix's methods during its first fit. A full run would pay that once, so a sample must not.
warm_up <- list(
  cases = 1:8, deaths = rep(0, 8), variant = "cases_only", form = "published", recovery = 0, report_states = FALSE
)
invisible(timed_fit(warm_up, dll))

jsonlite::write_json(lapply(places, timed_fit, dll), arguments[3], auto_unbox = TRUE, digits = NA, na = "null")
