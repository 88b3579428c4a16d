"""One band's sky as an image: its sky model, its warm start, and its posterior."""
