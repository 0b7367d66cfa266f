"""All checking of what users pass in, done once. What leaves here is sorted, complete and private."""
