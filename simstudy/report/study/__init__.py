"""Several runs as one study: their tables with the factors as columns, and a report that concludes."""
