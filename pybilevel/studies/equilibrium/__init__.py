"""Several strategic firms, each choosing its quantities against those of the others."""
