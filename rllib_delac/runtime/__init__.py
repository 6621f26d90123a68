"""Starting Ray, and the little that we need of its private API."""
