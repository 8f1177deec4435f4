"""Our dropdown entries. Saved images and API calls depend on these."""

SCHEDULER = "optimized"
SCHEDULER_LABEL = "Optimized"
# No sampler may end in " Optimized": the infotext parser would split that off as a schedule type.
UNIPC = "Optimized UniPC"
DPMPP = "Optimized DPM++"
CALIBRATED = "Calibrated"
