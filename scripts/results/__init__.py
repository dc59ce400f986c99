"""What docs/results.md is made from: the studies, and the page that shows their figures."""
