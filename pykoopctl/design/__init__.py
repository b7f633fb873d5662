"""From a model to a controller: LQR, MPC and the closed loop."""
