"""Published histograms: readers, and what each table measures."""
