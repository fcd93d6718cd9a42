"""What users write: study files and published figures."""
