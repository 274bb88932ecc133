"""A content store on disk, with no broker running."""
