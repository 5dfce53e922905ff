"""Park's inference from simulations that have already been made."""
