"""Which sigmas a run takes: the paper's, the robust ones, or any at another count."""
