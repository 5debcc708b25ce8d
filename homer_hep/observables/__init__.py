"""What is measured of an event: its shapes, its jets and their summaries."""
