# TMB's side of benchmarks/tmb_examples.py. Prints its figures as JSON.
#   Rscript tmb_examples.R LIBRARY PROBLEMS.json REPEATS
suppressMessages(library(TMB))
arguments <- commandArgs(TRUE)

as_arrays <- function(x) lapply(x, function(a) array(as.numeric(unlist(a$values)), unlist(a$shape)))

fit <- function(problem, dll) {
  params <- as_arrays(problem$params)
  started <- proc.time()[["elapsed"]]
  objective <- MakeADFun(as_arrays(problem$data), params, random = problem$random, DLL = dll, silent = TRUE)
  bound <- function(side, none) sapply(names(objective$par), function(n) c(problem[[side]][[n]], none)[1])
  optimum <- nlminb(objective$par, objective$fn, objective$gr, lower = bound("lower", -Inf), upper = bound("upper", Inf))
  report <- sdreport(objective)
  c(seconds = proc.time()[["elapsed"]] - started, nll = if (report$pdHess) optimum$objective else NA)
}

dyn.load(dynlib(arguments[1]))
problems <- rep(jsonlite::read_json(arguments[2]), as.integer(arguments[3]))
attempt <- function(problem) {
  tryCatch(suppressWarnings(fit(problem, basename(arguments[1]))), error = function(e) c(seconds = 0, nll = NA))
}
cat(jsonlite::toJSON(as.data.frame(t(sapply(problems, attempt))), dataframe = "columns", digits = NA, na = "null"))
