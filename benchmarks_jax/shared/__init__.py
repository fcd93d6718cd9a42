"""What several families of problems use."""
