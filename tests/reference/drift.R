# Writes drift.json: simulated counts, and TMB's fit of drift.cpp to them. Run it in this folder.
library(TMB)
folder <- tempdir()
file.copy("drift.cpp", folder)
compile(file.path(folder, "drift.cpp"), flags = "-O1")
dyn.load(dynlib(file.path(folder, "drift")))

set.seed(1)
day <- 1:60
usual <- 20 * exp(2.5 * sin(day / 22))
weekday <- rep(c(1.2, 1.1, 1.1, 1, 1, 0.9, 0.7), length.out = 60)
count <- rnbinom(60, mu = usual * weekday, size = 15)
count[c(1:8, 30)] <- -1
data <- list(count = count, weekday = weekday, usual = usual, stays = c(3, 2), population = 2e4)
start <- list(log_dispersion = -3, log_clustering = -1, log_sigma_beta = -3, log_infected = 5, log_beta = rep(-1.2, 60))
objective <- MakeADFun(data, start, random = "log_beta", DLL = "drift", silent = TRUE)
optimum <- nlminb(objective$par, objective$fn, objective$gr)
errors <- summary(sdreport(objective), "random")
found <- list(data = data, nll = optimum$objective, params = as.list(optimum$par), log_beta = errors[, 1], log_beta_se = errors[, 2])
writeLines(jsonlite::toJSON(lapply(found, function(x) if (is.list(x)) x else unname(x)), digits = NA, auto_unbox = TRUE), "drift.json")
