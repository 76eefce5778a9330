"""Controllers to compare against, and the lower bound."""
