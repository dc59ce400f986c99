"""Other toolboxes, and our comparisons with them."""
