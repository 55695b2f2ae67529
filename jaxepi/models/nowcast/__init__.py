"""Counts that are still filling in. From a `triangle` of reports, the `ladder` says how much is to come, and
its past `errors` how sure that is. Without a triangle, `shortfall` notices last days that look unfinished.
"""
