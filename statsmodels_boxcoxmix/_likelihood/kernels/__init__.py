"""The kernels: in closed form, and from each row's log-density."""
