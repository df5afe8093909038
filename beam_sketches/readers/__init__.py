"""Files to boxes, and the names of sketch files. Nothing here imports Beam."""
