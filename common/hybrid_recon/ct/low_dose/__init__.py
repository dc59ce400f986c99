"""CT from few photons."""
