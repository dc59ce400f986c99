"""What networks share: layers, patch-wise inference and weights."""
