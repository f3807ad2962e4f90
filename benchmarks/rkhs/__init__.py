"""How exact the kernel algebra is."""
