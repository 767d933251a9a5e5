"""Starting, holding and ending ranks."""
