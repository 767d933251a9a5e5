"""`heal`: new trees over the ranks that answer, made ready while the old one trains."""
