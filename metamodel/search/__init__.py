"""One call from a model to intervals. The only part of `metamodel` that runs models and filters."""
