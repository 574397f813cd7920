"""What the methods unknown-input and proportional-integral share (Koenig 2006)."""
