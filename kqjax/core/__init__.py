"""What every layer uses: errors, the declaration of settings, and control flow under vmap."""
