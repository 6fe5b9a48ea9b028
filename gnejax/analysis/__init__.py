"""What to do with solutions: verify them, group them, design for them and plot them."""
