"""The compiled loops of the epidemic filters. They share one folder because they call each other."""
