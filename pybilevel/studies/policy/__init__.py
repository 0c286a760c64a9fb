"""Emission caps, renewable shares, carbon over the years, and the regulator who sets them."""
