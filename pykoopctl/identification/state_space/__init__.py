"""A small state-space model from input-output data, as `identify` finds it."""
