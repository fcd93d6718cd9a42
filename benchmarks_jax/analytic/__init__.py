"""Problems that are given by formulas."""
