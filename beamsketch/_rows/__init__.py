"""Turns raw columns into the values, event times and weights that a job asks for."""
