# The peers' side of benchmarks/own_models.py.
#   Rscript own_models.R export FOLDER           writes the packages' own data sets
#   Rscript own_models.R NAME FILE.csv [LIBRARY]  prints the seconds of one fit with standard errors, and its nll
suppressMessages({ library(glmmTMB); library(TMB); library(Matrix) })
arguments <- commandArgs(TRUE)

field <- function(table) {
  y <- as.matrix(table)
  side <- sqrt(nrow(y))
  path <- crossprod(diff(Diagonal(side)))
  general <- function(m) as(as(as(m, "CsparseMatrix"), "generalMatrix"), "TsparseMatrix")
  laplacian <- kronecker(path, Diagonal(side)) + kronecker(Diagonal(side), path)
  objective <- MakeADFun(
    list(y = y, identity = general(Diagonal(nrow(y))), laplacian = general(laplacian)),
    list(mean = 0, phi = 0, w = c(0, 0), x = 0 * y),
    map = if (ncol(y) == 1) list(phi = factor(NA)) else list(), random = "x", DLL = "field", silent = TRUE
  )
  optimum <- nlminb(objective$par, objective$fn, objective$gr)
  sdreport(objective)
  optimum$objective
}

mixed <- function(...) -c(logLik(glmmTMB(..., control = glmmTMBControl(parallel = parallel::detectCores()))))

if (arguments[1] == "export") {
  write.csv(data.matrix(Salamanders), file.path(arguments[2], "salamanders.csv"), row.names = FALSE)
  write.csv(data.matrix(lme4::InstEval), file.path(arguments[2], "insteval.csv"), row.names = FALSE)
} else {
  table <- read.csv(arguments[2])
  if (length(arguments) > 2) dyn.load(dynlib(arguments[3]))
  seconds <- system.time(nll <- switch(arguments[1],
    salamanders = mixed(count ~ factor(spp) + mined + (1 | site), table, nbinom2, ziformula = ~mined),
    crossed = mixed(y ~ x + (1 | a) + (1 | b), table, poisson),
    insteval = mixed(y ~ service + (1 | s) + (1 | d) + (1 | dept), table),
    field(table)
  ))
  cat(seconds[["elapsed"]], format(nll, digits = 14))
}
