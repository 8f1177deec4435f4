"""What a fit carries over to, and whether the check by behaviour notices where it does not."""
