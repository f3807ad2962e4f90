"""The rules that store every step, and now and then fit Q to all of them."""
