"""The pure parts of a round: select rows, build a basis, evaluate, improve, compress."""
