"""The `.jobs` folder: jobs by their ids, with their output as plain bytes."""
