"""Stand-ins for the contract of each WebUI."""
