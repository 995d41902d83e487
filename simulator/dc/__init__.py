"""Resistive DC grids with constant-power loads and converters that form the voltage."""
