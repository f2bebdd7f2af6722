"""What `power_transform` returns."""
