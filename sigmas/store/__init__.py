"""All that touches the disk: files, keys, the catalogue and sharing."""
