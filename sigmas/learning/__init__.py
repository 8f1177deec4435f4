"""The pieces of a fit. None knows where its teacher came from, nor any host or disk."""
