"""Parts that users write. Their small interfaces stay fixed, so that the loop's own are free to change."""
