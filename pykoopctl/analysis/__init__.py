"""How wrong a model can be: error system, norms, tubes, comparison."""
