"""Present a solve to people: an offline HTML page, and text that is safe to show."""
