"""Length distributions and age-length keys by continuation-ratio logits (Rindorf and Lewy 2001)."""
