"""Free runs: recognising one, and measuring how its climate changes."""
