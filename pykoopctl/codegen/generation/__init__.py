"""The text of the C: generated formulas and data, joined to the hand-written runtime."""
