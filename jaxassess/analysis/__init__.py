"""What follows a fit, each written once against the model protocol."""
