"""Observables for a plant that has no closure, chosen by the tube that they give."""
