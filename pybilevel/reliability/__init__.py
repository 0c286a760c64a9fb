"""Loss-of-load risk and capacity credit, on a copper plate. Nothing here calls a solver."""
