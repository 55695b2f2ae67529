# EpiEstim on each series of a JSON file: Rscript epiestim.R SERIES.json ESTIMATES.csv
# Prints the seconds spent estimating, with the data already in memory.
suppressMessages(library(EpiEstim))
files <- commandArgs(TRUE)
series <- jsonlite::read_json(files[1], simplifyVector = TRUE)
inputs <- lapply(series, function(one) data.frame(local = one$cases - one$imported, imported = one$imported))
config <- make_config(list(mean_si = 5.8, std_si = 4.5))
estimate <- function(incidence) suppressWarnings(suppressMessages(estimate_R(incidence, "parametric_si", config = config)))$R
invisible(estimate(inputs[[1]]))
seconds <- system.time(tables <- lapply(inputs, estimate))[["elapsed"]]
columns <- c("t_end", "Mean(R)", "Std(R)", "Quantile.0.025(R)", "Median(R)", "Quantile.0.975(R)")
values <- do.call(rbind, lapply(tables, function(table) as.matrix(table[columns])))
colnames(values) <- c("day", "mean", "sd", "lower", "median", "upper")
write.csv(data.frame(place = rep(names(tables), sapply(tables, nrow)), values), files[2], row.names = FALSE)
cat(seconds)
