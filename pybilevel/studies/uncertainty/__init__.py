"""Risk, scenario reduction, and trials on scenarios that a bid has not seen."""
