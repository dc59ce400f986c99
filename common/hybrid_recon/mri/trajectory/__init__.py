"""MRI along any trajectory: spirals, PROPELLER, spokes in 2D or 3D, multiband, and EPI with a field map."""
