"""Turn the containers that users pass into checked arrays. Their data is never changed."""
