"""One reader for each format. Each opens its input as a `RawTable`."""
