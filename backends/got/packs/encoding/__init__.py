"""What happens to bytes on their way into a file: compression and encryption."""
