"""Speed Up against the step caches: how near each lands to the render that makes every call."""
