"""What `Results` does with its cells: choosing, joining, and taking in another program's runs."""
