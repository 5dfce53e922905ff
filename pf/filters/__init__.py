"""Particle filters: one loop, and a flow for each way to move and weigh particles."""
