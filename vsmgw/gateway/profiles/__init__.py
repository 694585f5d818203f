"""Evaluates tariff profiles (TAF), and sends their results to the recipients."""
