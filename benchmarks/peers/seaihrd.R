# SEAIHRD scenarios with deSolve.
# Rscript seaihrd.R PARAMETERS.csv OUTCOMES.csv METHOD RTOL [COMPILED_LIBRARY]; prints the seconds spent solving.
library(deSolve)

# Indexing a plain vector is several times faster in R than the usual with(as.list(...)).
slope <- function(t, y, k) {
  infections <- y[1] * (k[1] * y[3] + k[2] * (y[4] + y[5]) + k[3] * y[6])
  list(c(
    -infections, infections - k[4] * y[2], k[5] * y[2] - k[8] * y[3], k[6] * y[2] - k[9] * y[4],
    k[7] * y[2] - k[10] * y[5], k[10] * y[5] - k[11] * y[6],
    k[8] * y[3] + k[9] * y[4] + (k[11] - k[12]) * y[6], k[12] * y[6]
  ))
}

set_up <- function(parameters) {
  with(parameters, {
    growth <- log(2) / t2
    i2 <- (growth + nu) / sigma
    onsets <- (growth + sigma) * i2 / p_h
    e <- onsets / eta
    a <- p_a * onsets / (growth + alpha)
    i1 <- (1 - p_a - p_h) * onsets / (growth + gamma)
    beta <- (growth + eta) * e / (i1 + i2 + f_a * a)
    infected <- cbind(e, a, i1, i2, 1) * H0 / 1e5
    list(
      start = unname(cbind(1 - V - rowSums(infected), infected, V, 0)),
      rates = unname(cbind(
        beta * (delta * f_a * (1 - p_ca) + f_c * p_ca), beta * (delta * (1 - p_c) + f_c * p_c), beta * f_h, eta,
        p_a * eta, (1 - p_a - p_h) * eta, p_h * eta, alpha, gamma, sigma, nu, m * nu
      ))
    )
  })
}

# The peak is the top of the polynomial through seven daily values, which is cheaper than finding a root.
to_polynomial <- solve(outer(-3:3, 0:6, "^"))
peak_of <- function(load) {
  top <- which.max(load)
  if (top == length(load)) return(c(load[top], top - 1))
  middle <- min(max(top, 4), length(load) - 3)
  q <- to_polynomial %*% load[middle + -3:3]
  x <- top - middle
  for (i in 1:4) x <- x - sum(q[2:7] * 1:6 * x^(0:5)) / sum(q[3:7] * 2:6 * 1:5 * x^(0:4))
  c(sum(q * x^(0:6)), middle - 1 + x)
}

arguments <- commandArgs(TRUE)
parameters <- read.csv(arguments[1])
method <- arguments[3]
rtol <- as.numeric(arguments[4])
compiled <- length(arguments) > 4
if (compiled) dyn.load(arguments[5])
days <- as.numeric(0:730)

began <- Sys.time()
model <- set_up(parameters)
outcomes <- vapply(seq_len(nrow(parameters)), function(i) {
  # hmax = 0 frees the solver from stepping no further than the spacing of the output.
  path <- if (compiled) {
    ode(model$start[i, ], days, "slope", model$rates[i, ], method,
      rtol = rtol, atol = 1e-7 * rtol, hmax = 0, dllname = "seaihrd", initfunc = "load_rates")
  } else {
    ode(model$start[i, ], days, slope, model$rates[i, ], method, rtol = rtol, atol = 1e-7 * rtol, hmax = 0)
  }
  c(100 * path[length(days), c(2, 9)], peak_of(path[, 7]) * c(1e6, 1))
}, numeric(4))
cat(as.numeric(Sys.time() - began, units = "secs"))
rownames(outcomes) <- c("susceptible_percent", "dead_percent", "peak_hospital_per_million", "peak_day")
write.csv(t(outcomes), arguments[2], row.names = FALSE)
