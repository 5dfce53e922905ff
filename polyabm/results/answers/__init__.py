"""A manager's questions, as far as a posterior's draws answer them without the model."""
