"""Getting a call to the nodes that must serve it."""
