"""Text tables: curves, blood and frame schedules."""
