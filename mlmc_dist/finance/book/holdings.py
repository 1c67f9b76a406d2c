"""The earlier name of `BookSettings`."""

from mlmc_dist.finance.book.settings import BookSettings

Holdings = BookSettings
