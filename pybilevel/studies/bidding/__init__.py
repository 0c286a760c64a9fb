"""One owner's offers: posed, solved, verified and labelled."""
