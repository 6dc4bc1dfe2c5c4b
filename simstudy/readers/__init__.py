"""A user's file or data frame to a clean table. Nothing here knows any statistics."""
