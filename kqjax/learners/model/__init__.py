"""The kernel model of the plant, which training, ``fit`` and ``estimate`` share."""
