"""ACS: AI-assisted compressed sensing for Cartesian MRI."""
