"""The parts of a regression on the buffer: its rows, atoms, basis and metric."""
