"""The measurements and tools that calibration and Speed Up share."""
