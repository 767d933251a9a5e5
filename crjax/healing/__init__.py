"""Installing a job on the workers that answer, at its start and when workers fail or return."""
