"""A model's noise schedule, λ, and the range of a run."""
