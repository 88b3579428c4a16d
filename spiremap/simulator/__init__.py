"""The parts of `simulate`: synthetic skies, and what the telescope makes of them."""
