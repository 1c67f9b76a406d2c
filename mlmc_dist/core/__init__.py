"""The vocabulary that every other part shares: terms, moments, ledgers and protocols."""
