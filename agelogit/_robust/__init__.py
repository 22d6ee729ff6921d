"""The doubly robust equation and its working models of the event."""
