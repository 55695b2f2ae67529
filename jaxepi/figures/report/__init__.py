"""report.html: a map, a table and each place's curves in one file that works offline."""

from jaxepi.figures.report.page import render, report

__all__ = ["render", "report"]
