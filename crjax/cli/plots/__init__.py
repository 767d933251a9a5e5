"""`crjax plot`, and the figures that it draws."""
