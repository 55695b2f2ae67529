"""Counts by place and day. `cleaning` mends the reports, `gaps` spreads and fills them, and `weekdays` and
`intervals` weight them, by `products`. `attempts` fits and retries, and `estimates` is what a method returns.
"""
