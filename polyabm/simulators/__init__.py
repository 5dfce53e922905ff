"""Fits from whole runs, and the hidden series and forecasts of any simulator."""
