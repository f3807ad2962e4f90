"""The rules that fit Q to the whole buffer by least squares."""
