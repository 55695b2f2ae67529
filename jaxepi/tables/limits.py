"""Sizes far above real use. Past one, the input is more likely a mistake than data."""

UNPACKED_BYTES = 1_000_000_000
WORKBOOK_CELLS = 10_000_000
COLUMNS = 25_000
PLACES = 100_000
DAYS = 20_000
PLACE_DAYS = 50_000_000
