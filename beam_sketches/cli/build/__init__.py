"""What `build` is made of: its inputs, its flags, its runner and its summary."""
