"""Formula text to terms to design matrices."""
