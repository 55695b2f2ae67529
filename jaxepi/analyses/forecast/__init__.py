"""`jaxepi.forecast`, which makes one `round`, may `backtest` earlier ones, and writes them for a `hub`."""
