"""``check_assumptions``, and the flags that come from it."""
