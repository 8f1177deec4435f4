"""Small trained models, and the measurements that the docs report."""
