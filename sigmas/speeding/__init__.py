"""All of Speed Up, with no host and no disk. job.py joins the parts, and function.py is public."""
