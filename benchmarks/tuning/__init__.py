"""The scripts behind the tuned constants. They run the tuning models alone."""
