"""What every kind of sketch is built from: its contents, its stored form and its rounding."""
