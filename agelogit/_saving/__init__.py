"""Save a fitted model as versioned JSON, and load it without running any code from the file."""
