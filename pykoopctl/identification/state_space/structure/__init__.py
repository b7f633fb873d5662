"""The choice of order, dead time, feedthrough and nonlinear terms."""
