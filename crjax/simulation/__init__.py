"""Simulated time: injected delays, the paper's time model, and the planner that uses it."""
