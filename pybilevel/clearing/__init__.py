"""Plain market clearing, which shares no code with the bilevel engines."""
