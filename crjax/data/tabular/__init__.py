"""From named columns of any origin to features and labels."""
