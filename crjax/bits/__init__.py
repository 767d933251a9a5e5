"""What `reproducible` takes: sums that no order can change, and arithmetic on one thread."""
