"""An imperfect scanner: random small scans with random flaws, and what a run makes of each."""
