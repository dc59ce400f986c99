"""What raw k-space tells of its scanner: coil maps, noise, delays and the temporal basis."""
