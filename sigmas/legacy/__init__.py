"""All that only the files, images and scripts of earlier releases need."""
