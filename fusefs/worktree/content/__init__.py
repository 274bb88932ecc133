"""The bytes of files: reading them, and holding what is written until its commit."""
