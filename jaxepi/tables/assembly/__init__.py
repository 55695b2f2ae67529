"""Step 4, `Counts`: reports go on one `grid`, without `repeats`. `kinds` tells totals from new counts,
`periods` days from weeks, and `selection` keeps what was asked for.
"""
