"""From measurements to the state that a law acts on."""
