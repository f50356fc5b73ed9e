"""From a fitted model and new predictions to members."""
