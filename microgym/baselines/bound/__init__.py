"""The perfect-foresight lower bound."""
