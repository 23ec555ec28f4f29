"""The service's files, stored by key in a local directory or an S3 bucket."""
