"""Configurations: a `toml_file` is read, and a `section` of it checked."""
