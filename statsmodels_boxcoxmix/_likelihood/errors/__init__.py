"""The covariance of a group's errors, built from parts that each wrap a simpler one."""
