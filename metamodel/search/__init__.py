"""One call from a model to intervals. The only part of `metamodel` that uses `abm_models` and `pf`."""
