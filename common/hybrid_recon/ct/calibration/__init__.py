"""What projections tell of their scanner: noise, the rotation axis, hardening and materials."""
