"""What a fit says about rows: predictions, residuals and risk curves."""
