# Writes tmb_inference.json: TMB's figures for its examples `simple` and `ar1xar1`, and for a profile, a bias
# correction and residuals. All data here is simulated. Run it in this folder: Rscript tmb_inference.R [BUILD_FOLDER]
suppressMessages(library(TMB))
here <- getwd()
build <- c(commandArgs(TRUE), tempdir())[1]
examples <- system.file("examples", package = "TMB")
file.copy(c(file.path(examples, c("simple.cpp", "ar1xar1.cpp")), "../../benchmarks/peers/thetalog.cpp"), build)
setwd(build)
for (name in c("simple", "ar1xar1", "thetalog")) {
  if (!file.exists(dynlib(name))) compile(paste0(name, ".cpp"), flags = "-O0 -g0")
}

run_example <- function(name) {
  lines <- readLines(file.path(examples, paste0(name, ".R")))
  scope <- new.env()
  capture.output(eval(parse(text = grep("nlminb|runSymbolicAnalysis", lines, value = TRUE, invert = TRUE)), scope))
  scope$obj$env$beSilent()
  scope
}

figures <- function(obj, ...) {
  at_start <- as.numeric(obj$fn(obj$par))
  opt <- nlminb(obj$par, obj$fn, obj$gr)
  report <- sdreport(obj, ...)
  result <- list(
    start = unname(obj$par), nll_at_start = at_start, nll = opt$objective, estimate = unname(opt$par),
    se = unname(sqrt(diag(report$cov.fixed))), effects = unname(head(report$par.random, 6)),
    effects_se = head(sqrt(report$diag.cov.random), 6)
  )
  if (length(report$value)) {
    result$derived <- list(estimate = unname(report$value), se = report$sd, corrected = unname(report$unbiased$value))
  }
  result
}

example <- run_example("simple")
simple <- figures(example$obj, bias.correct = TRUE)
simple$data <- with(example, list(x = x, year = as.integer(year), quarter = as.integer(quarter), period = as.integer(period)))
curve <- tmbprofile(example$obj, "logsdu", ystep = 0.05, trace = FALSE)
simple$profile <- list(level_95 = c(confint(curve)), level_80 = c(confint(curve, level = 0.8)))

example <- run_example("ar1xar1")
ar1xar1 <- figures(example$obj)
ar1xar1$counts <- example$N

# Count residuals take many fits each, so they get a corner of the grid.
corner <- matrix(example$N, 50)[1:6, 1:6]
obj <- MakeADFun(
  list(N = c(corner)), list(eta = corner * 0, transf_phi1 = 0.5, transf_phi2 = 0.5),
  random = "eta", DLL = "ar1xar1", silent = TRUE, map = list(transf_phi1 = factor(1), transf_phi2 = factor(NA))
)
small <- figures(obj)
steps <- oneStepPredict(obj, "N", "keep", "oneStepGeneric", discrete = TRUE, discreteSupport = 0:80, trace = FALSE)
small[c("cdf", "pmf")] <- list(steps$Fx, steps$px)

set.seed(1)
x <- Reduce(function(x, shock) x + 0.075 * (1 - exp(2 * (x - 6.7))) + shock, rnorm(199, 0, 0.09), 3, accumulate = TRUE)
y <- round(rnorm(200, x, 0.2), 4)
dyn.load(dynlib("thetalog"))
start <- list(X = y * 0, logr0 = 0, logtheta = 0, logK = 6, logQ = 0, logR = 0)
obj <- MakeADFun(list(y = y), start, random = "X", DLL = "thetalog", silent = TRUE)
thetalog <- figures(obj)
thetalog$y <- y
thetalog$profile <- c(confint(tmbprofile(obj, "logQ", ystep = 0.05, trace = FALSE)))
thetalog$residuals <- oneStepPredict(obj, "y", "keep", "oneStepGaussian", discrete = FALSE, conditional = 1, subset = 2:200, trace = FALSE)$residual

everything <- list(
  tmb = as.character(packageVersion("TMB")), simple = simple, ar1xar1 = ar1xar1, corner = small, thetalog = thetalog
)
writeLines(jsonlite::toJSON(everything, digits = I(12), auto_unbox = TRUE), file.path(here, "tmb_inference.json"))
