"""From an entry to its content: decoding, decrypting and checking."""
