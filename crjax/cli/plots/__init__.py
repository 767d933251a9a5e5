"""`crjax plot`, and the pictures that it draws."""
