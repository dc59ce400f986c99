"""X-ray projection and filtered back-projection, for parallel, fan and cone beams."""
