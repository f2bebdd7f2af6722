"""One row's distribution: transformations, links and exponential families."""
