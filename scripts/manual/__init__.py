"""The manual as a site, and the data and pictures of its tutorials."""
