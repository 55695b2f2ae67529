"""A table in, a `Result` out. Each topic checks its options, hands arrays to its `models`, and lays out the
tables. `shared` holds what several of them use.
"""
