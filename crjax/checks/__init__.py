"""What is settled before step 0: that the loss splits over rows, and that workers share it."""
