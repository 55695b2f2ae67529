# Run by make_mixed_models.py. Arguments: the data, and the file to write.
suppressMessages({library(glmmTMB); library(lme4)})
arguments <- commandArgs(TRUE)
all <- read.csv(arguments[1])
families <- list(gaussian = gaussian, slopes = gaussian, poisson = poisson, binary = binomial,
                 negative_binomial = nbinom2)
quietly <- function(code) tryCatch(suppressMessages(suppressWarnings(code)), error = function(e) NULL)

described <- function(peer, nll, coefficients, covariance, sds) {
  data.frame(peer, nll, treated = coefficients[[3]], treated_se = sqrt(covariance[3, 3]), sd = sds[[1]],
             slope_sd = c(sds, NA)[[2]])
}
by_glmmtmb <- function(formula, data, family) {
  fit <- glmmTMB(formula, data, family = family)
  # Its negative binomial loses its digits as the size grows. That limit is fitted below as a Poisson.
  if (identical(family, nbinom2) && sigma(fit) > 1e5) return(NULL)
  described("glmmTMB", fit$fit$objective, fixef(fit)$cond, vcov(fit)$cond, attr(VarCorr(fit)$cond$group, "stddev"))
}
by_lme4 <- function(formula, data) {
  fit <- lmer(formula, data, REML = FALSE, control = lmerControl("bobyqa"))
  described("lme4", -c(logLik(fit)), fixef(fit), vcov(fit), attr(VarCorr(fit)$group, "stddev"))
}

rows <- lapply(split(all, ~ seed + kind), function(data) {
  kind <- data$kind[1]
  formula <- if (kind == "slopes") y ~ x + treated + (x | group) else y ~ x + treated + (1 | group)
  fits <- quietly(by_glmmtmb(formula, data, families[[kind]]))
  if (kind %in% c("gaussian", "slopes")) fits <- rbind(fits, quietly(by_lme4(formula, data)))
  if (kind == "negative_binomial") fits <- rbind(fits, quietly(by_glmmtmb(formula, data, poisson)))
  # lme4's standard errors hold the variances fixed, so glmmTMB's optimum wins a tie.
  best <- fits[which.min(fits$nll + 1e-7 * (fits$peer == "lme4")), ]
  if (NROW(best)) cbind(kind, seed = data$seed[1], y_sum = sum(data$y), best)
})
table <- do.call(rbind, rows)
table[] <- lapply(table, function(column) if (is.double(column)) signif(column, 11) else column)
write.csv(table, arguments[2], row.names = FALSE, quote = FALSE)
