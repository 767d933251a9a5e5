"""What a run leaves behind: its result, its folder and checkpoints, and plots of its metrics."""
