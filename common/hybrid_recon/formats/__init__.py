"""File containers, with no physics in them."""
