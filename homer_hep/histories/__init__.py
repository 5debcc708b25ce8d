"""An event's string breaks: reading them, recovering them from a record, and testing them against a tune."""
