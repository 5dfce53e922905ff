"""How a model is described, checked and run forward."""
