"""Models, their derivatives and proved bounds."""
