"""CT from few views."""
