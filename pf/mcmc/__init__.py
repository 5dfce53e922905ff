"""Markov chains over parameters and hidden states: particle MCMC, and Gibbs samplers."""
