"""Models of the chance of remaining uncensored."""
