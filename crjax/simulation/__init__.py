"""The paper's time model, and the planner that searches with it."""
