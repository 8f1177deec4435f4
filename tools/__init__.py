"""Sets up and runs the development environment."""
