"""What the launcher and the machine give this process. No heavy imports."""
