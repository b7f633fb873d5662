"""From a model to a controller, and what all controllers share."""
