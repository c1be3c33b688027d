"""The public classes, which are the nodes of an expression's tree, and what needs no evaluation."""
