"""Fields too large for memory: each tile is mapped on its own, and the tiles are then blended."""
