"""What the transforms need to know and do about Beam's windows."""
