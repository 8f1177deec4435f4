"""Speed Up: the user's own sampling method, in fewer model calls."""
