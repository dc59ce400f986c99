"""Line integrals along the lines of response of a PET scanner."""
