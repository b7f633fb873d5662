"""When the samples were taken: timestamps, the time step, and gaps."""
