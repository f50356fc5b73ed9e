"""Calendars, periods, stamps and leads."""
