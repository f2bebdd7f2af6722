"""Tests of what a fit takes for granted, on arrays."""
