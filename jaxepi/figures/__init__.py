"""Pictures of a `Result`. `plot` finds a figure in its topic's module, which draws with `style` and `places`.
`report` is the HTML page.
"""
