"""What every result and every fit offers."""
