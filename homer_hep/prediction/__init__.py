"""What a simulation predicts for summaries or tables: values, their errors, and their slopes."""
