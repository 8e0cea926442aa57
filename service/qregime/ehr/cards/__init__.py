"""From a recommendation, or the reason for none, to a card."""
