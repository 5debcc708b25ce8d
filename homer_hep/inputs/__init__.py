"""From what a user names to files of events."""
