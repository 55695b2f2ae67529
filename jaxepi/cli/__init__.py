"""The command line. `main` parses, runs a topic's command and saves its result. `options` are shared."""
