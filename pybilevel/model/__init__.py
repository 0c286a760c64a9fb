"""The physics and the market's rules, written once in linopy."""
