"""Arrays of any library: where they live, what users may pass, and whether they have changed."""
