"""Variables, their units and values, and the flat form of a field."""
