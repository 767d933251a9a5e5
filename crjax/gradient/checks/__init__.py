"""What is settled before step 0, so that no gradient is silently wrong."""
