"""What users hand in: timelines and maps, checked."""
