"""Arrays, splines and statistics, with no physics in them."""
