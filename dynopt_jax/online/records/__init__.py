"""What is known of a reading beside its value: its point, context and time; and the history of readings."""
