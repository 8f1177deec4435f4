"""What only the files and infotext of earlier releases need of a WebUI."""
