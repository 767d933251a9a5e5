"""The one optimizer loop, over any reducer."""
