"""`optimized-sigmas measure`: compares samplers on a user's own workflow, in their own ComfyUI."""
