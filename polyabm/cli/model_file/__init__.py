"""Model files: TOML that names a model, its parameters, its priors, and how its tables are laid out."""

from polyabm.cli.model_file.contents import ModelFile, read_model_file

__all__ = ["ModelFile", "read_model_file"]
