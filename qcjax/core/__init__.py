"""What every layer shares: errors, status codes, input checks and the form of a result."""
