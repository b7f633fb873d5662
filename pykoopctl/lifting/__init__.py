"""From equations to an LPV model."""
