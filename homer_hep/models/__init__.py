"""What a fit produces: load, save, weigh breaks."""
