"""From a configuration file to the regional simulator's arrays, and from its runs to tables."""
