"""What a fit says of rows and groups: their posteriors, distributions and effects."""
