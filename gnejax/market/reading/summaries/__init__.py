"""Find the totals and statistics among a file's rows, by their labels and by their arithmetic.

A label alone can mislead: Total Energia is a genco, and `média` may be a load level or a scenario.
Such a row goes only if its numbers show that it sums up the others.
"""
