"""Step 3, what a sheet says: its `timeline`, its `report_rows` and its columns' `roles` give a list of
`reports`.
"""
