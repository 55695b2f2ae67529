"""`jaxepi.growth`, and in `covariates` the tables of its regression."""
